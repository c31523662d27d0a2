# The stages that made the zoo's `distilled` weights. docs/pretraining.md explains them.
#
#     make -C pretraining -j2 WORK=/somewhere/with/room
#
# Each stage takes one core, unless it sets OMP_NUM_THREADS. Those that distil resume if they were
# interrupted.

WORK ?= $(CURDIR)/../runs/pretraining
PYTHON ?= python3
PHOTOS = $(WORK)/photos
SURVEY = $(WORK)/photos.survey
RESULT = model.safetensors
export OMP_NUM_THREADS = 1

MOBILENET = prom-mobilenetv2
WIDTHS = $(addprefix $(MOBILENET)-,0.75 1.0 1.25 1.5 1.75 2.0)
REGNETS = $(addprefix prom-regnetx-,400mf 800mf 1.6gf)
VARIANTS = $(WIDTHS) $(REGNETS) prom-resnext50-32x4d prom-resnext101-32x8d

DISTILL = $(PYTHON) -m zoo distill --image-size 128 --out $(@D) --resume
MIXED = $(DISTILL) --data $(PHOTOS)/train --survey $(SURVEY)
FROM_RESNET = $(MIXED) --teacher timm/resnet18.a1_in1k
EVEN = $(DISTILL) --data $(PHOTOS)/even --no-balance --teacher timm/resnet18.a1_in1k --weights $<
WIDER = $(EVEN) --reuse 2 --batch-size 16 --lr-factor 0.2
FROZEN = $(EVEN) --frozen-stride 8 --reuse 4 --batch-size 32
GROWING = $(EVEN) --smallest-size 96
GRAFT = $(PYTHON) -m graft $(1) $(PHOTOS)/train $(SURVEY) $(@D)

.PHONY: all $(VARIANTS)
all: $(VARIANTS)

$(SURVEY):
	$(PYTHON) photos.py $(WORK)/clones $(PHOTOS)
	$(PYTHON) survey.py $(PHOTOS)/train $@

# Training

$(WORK)/m150-1/$(RESULT): $(SURVEY)
	$(FROM_RESNET) --weights $(MOBILENET)-1.5:tinyimagenet --minutes 88 \
		--frozen-stride 8 --reuse 5 --batch-size 40 --lr-factor 0.33

$(WORK)/m150-2/$(RESULT): $(WORK)/m150-1/$(RESULT)
	$(FROM_RESNET) --weights $< --minutes 72 --frozen-stride 8 --reuse 4 --batch-size 24

$(WORK)/m150-3/$(RESULT): $(WORK)/m150-2/$(RESULT)
	$(FROZEN) --minutes 121 --lr-factor 0.7

$(WORK)/m150-4/$(RESULT): $(WORK)/m150-3/$(RESULT)
	OMP_NUM_THREADS=2 $(GROWING) --minutes 66 --reuse 3 --batch-size 32 --lr-factor 0.4

$(WORK)/m150-5/$(RESULT): $(WORK)/m150-4/$(RESULT)
	OMP_NUM_THREADS=2 $(FROZEN) --minutes 62 --lr-factor 0.35

$(WORK)/m175-1/$(RESULT): $(WORK)/m150-5/$(RESULT)
	$(WIDER) --model $(MOBILENET)-1.75 --minutes 18

$(WORK)/m175-2/$(RESULT): $(WORK)/m175-1/$(RESULT)
	$(FROZEN) --minutes 82 --lr-factor 0.35

$(WORK)/m175-3/$(RESULT): $(WORK)/m175-2/$(RESULT)
	$(GROWING) --minutes 80 --reuse 3 --batch-size 32 --lr-factor 0.3

$(WORK)/m200-1/$(RESULT): $(WORK)/m150-5/$(RESULT)
	$(WIDER) --model $(MOBILENET)-2.0 --minutes 18

$(WORK)/m200-2/$(RESULT): $(WORK)/m200-1/$(RESULT)
	$(FROZEN) --minutes 82 --lr-factor 0.35

$(WORK)/m200-3/$(RESULT): $(WORK)/m200-2/$(RESULT)
	$(GROWING) --minutes 80 --reuse 3 --batch-size 32 --lr-factor 0.3

$(WORK)/m200-4/$(RESULT): $(WORK)/m200-3/$(RESULT)
	$(FROZEN) --minutes 52 --lr-factor 0.25

$(WORK)/m125-1/$(RESULT): $(WORK)/m150-3/$(RESULT)
	$(GROWING) --model $(MOBILENET)-1.25 --minutes 45 --reuse 3 --batch-size 24 --lr-factor 0.35

$(WORK)/m125-2/$(RESULT): $(WORK)/m125-1/$(RESULT)
	$(FROZEN) --minutes 66 --lr-factor 0.4

$(WORK)/m100-1/$(RESULT): $(WORK)/m125-1/$(RESULT)
	$(GROWING) --model $(MOBILENET)-1.0 --minutes 48 --reuse 3 --batch-size 24 --lr-factor 0.45

$(WORK)/m100-2/$(RESULT): $(WORK)/m100-1/$(RESULT)
	$(FROZEN) --minutes 48 --lr-factor 0.4

$(WORK)/m075-1/$(RESULT): $(WORK)/m100-1/$(RESULT)
	$(GROWING) --model $(MOBILENET)-0.75 --minutes 32 --reuse 4 --batch-size 32 --lr-factor 0.55

$(WORK)/r400-1/$(RESULT): $(WORK)/m150-2/$(RESULT)
	$(MIXED) --teacher $(<D) --model prom-regnetx-400mf --minutes 14 --reuse 3 --batch-size 18

$(WORK)/r400-2/$(RESULT): $(WORK)/r400-1/$(RESULT)
	$(GROWING) --minutes 90 --reuse 4 --batch-size 32

$(WORK)/r400-3/$(RESULT): $(WORK)/r400-2/$(RESULT)
	$(GROWING) --minutes 66 --reuse 4 --batch-size 48 --lr-factor 0.8

$(WORK)/r800-1/$(RESULT): $(WORK)/r400-3/$(RESULT)
	$(GROWING) --model prom-regnetx-800mf --minutes 45 --reuse 4 --batch-size 32 --lr-factor 0.5

$(WORK)/r800-2/$(RESULT): $(WORK)/r800-1/$(RESULT)
	$(FROZEN) --minutes 75 --lr-factor 0.4

$(WORK)/r1600-1/$(RESULT): $(WORK)/r800-1/$(RESULT)
	$(GROWING) --model prom-regnetx-1.6gf --minutes 50 --reuse 4 --batch-size 32 --lr-factor 0.45

$(WORK)/x50-1/$(RESULT): $(SURVEY)
	$(call GRAFT,prom-resnext50-32x4d) --minutes 15

$(WORK)/x101-1/$(RESULT): $(SURVEY)
	$(call GRAFT,prom-resnext101-32x8d) --minutes 30

# Finishing

$(MOBILENET)-0.75: $(WORK)/m075-1/$(RESULT)
$(MOBILENET)-1.0: $(WORK)/m100-2/$(RESULT)
$(MOBILENET)-1.25: $(WORK)/m125-2/$(RESULT)
$(MOBILENET)-1.5: $(WORK)/m150-5/$(RESULT)
$(MOBILENET)-1.75: $(WORK)/m175-3/$(RESULT)
$(MOBILENET)-2.0: $(WORK)/m200-4/$(RESULT)
prom-regnetx-400mf: $(WORK)/r400-3/$(RESULT)
prom-regnetx-800mf: $(WORK)/r800-2/$(RESULT)
prom-regnetx-1.6gf: $(WORK)/r1600-1/$(RESULT)
prom-resnext50-32x4d: $(WORK)/x50-1/$(RESULT)
prom-resnext101-32x8d: $(WORK)/x101-1/$(RESULT)

$(MOBILENET)-0.75: BASE = $(MOBILENET)-1.0:distilled
$(MOBILENET)-1.0: BASE = $(MOBILENET)-1.25:distilled
$(addprefix $(MOBILENET)-,1.25 1.75 2.0): BASE = $(MOBILENET)-1.5:distilled
$(MOBILENET)-1.5: BASE = $(MOBILENET)-1.5:tinyimagenet
prom-regnetx-800mf: BASE = prom-regnetx-400mf:distilled
prom-regnetx-1.6gf: BASE = prom-regnetx-800mf:distilled
$(VARIANTS):
	$(PYTHON) finish.py $(^D) $(PHOTOS) $(addprefix --base ,$(BASE))
