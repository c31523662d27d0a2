# The stages that made the zoo's `distilled` weights. docs/pretraining.md explains them.
#
#     make -C pretraining -j2 WORK=/somewhere/with/room
#
# Each stage takes one core. Those that distil resume if they were interrupted.

WORK ?= $(CURDIR)/../runs/pretraining
PYTHON ?= python3
PHOTOS = $(WORK)/photos
SURVEY = $(WORK)/photos.survey
RESULT = model.safetensors
export OMP_NUM_THREADS = 1

DISTILL = $(PYTHON) -m zoo distill --teacher timm/resnet18.a1_in1k --data $(PHOTOS)/train \
	--survey $(SURVEY) --out $(@D) --resume
HEIR = $(DISTILL) --weights $< --image-size 128 --reuse 2 --batch-size 16

MOBILENET = prom-mobilenetv2
HEIRS = $(MOBILENET)-1.25
VARIANTS = $(MOBILENET)-1.5 $(HEIRS) prom-regnetx-800mf prom-resnext50-32x4d

.PHONY: all $(VARIANTS)
all: $(VARIANTS)

$(SURVEY):
	$(PYTHON) photos.py $(WORK)/clones $(PHOTOS)
	$(PYTHON) survey.py $(PHOTOS)/train $@

# Training

$(WORK)/m150-1/$(RESULT): $(SURVEY)
	$(DISTILL) --weights $(MOBILENET)-1.5:tinyimagenet --minutes 88 \
		--image-size 128 --frozen-stride 8 --reuse 5 --batch-size 40

$(WORK)/m125-1/$(RESULT): $(WORK)/m150-1/$(RESULT)
	$(HEIR) --model $(MOBILENET)-1.25 --minutes 6 --lr-factor 0.4

$(WORK)/x50-1/$(RESULT): $(SURVEY)
	$(PYTHON) -m graft prom-resnext50-32x4d $(PHOTOS)/train $(SURVEY) $(@D)

$(WORK)/r800-1/$(RESULT): $(SURVEY)
	$(PYTHON) -m graft prom-regnetx-800mf $(PHOTOS)/train $(SURVEY) $(@D)

# Finishing

$(MOBILENET)-1.25: $(WORK)/m125-1/$(RESULT)
$(MOBILENET)-1.5: $(WORK)/m150-1/$(RESULT)
prom-regnetx-800mf: $(WORK)/r800-1/$(RESULT)
prom-resnext50-32x4d: $(WORK)/x50-1/$(RESULT)

$(HEIRS): BASE = --base $(MOBILENET)-1.5:distilled
$(VARIANTS):
	$(PYTHON) finish.py $(^D) $(PHOTOS) $(BASE)
