# The paper's 11 variants and their float baselines, for ImageNet.
# The settings are torchvision's reference recipes; PROM changes only the schedule.

_imagenet:
  model: {optimizer: sgd, decay_all: true, label_smoothing: 0.0, warmup_epochs: 0, balance: false}
  monitor: val/top1
  data: {image_size: 224, augmentation: paper}
  trainer: {benchmark: true}  # cuDNN tries its kernels once, as all batches have one size

# batch_size is one of 8 GPUs' share of total_batch_size.
_mobilenetv2:
  extends: [_imagenet]
  total_batch_size: 256
  data: {batch_size: 32}
  model: {lr: 0.045, weight_decay: 4.0e-5, schedule: exponential, gamma: 0.98}
  trainer: {max_epochs: 300}

_regnetx:
  extends: [_imagenet]
  total_batch_size: 1024
  data: {batch_size: 128}
  model: {lr: 0.8, weight_decay: 5.0e-5, schedule: cosine, warmup_epochs: 5}
  trainer: {max_epochs: 100}

_resnext:
  extends: [_imagenet]
  total_batch_size: 256
  data: {batch_size: 32}
  model: {lr: 0.1, weight_decay: 1.0e-4, schedule: step, gamma: 0.1, step_epochs: 30}
  trainer: {max_epochs: 100}

# PReLU and the weight-decay reset follow the family by default: on, except for ResNeXt.
_prom: {model: {schedule: cosine}}
_float: {float: true, compile_on_gpu: true}

prom-mobilenetv2-0.75: {extends: [_mobilenetv2, _prom], model: {name: prom-mobilenetv2-0.75}}
prom-mobilenetv2-1.0: {extends: [_mobilenetv2, _prom], model: {name: prom-mobilenetv2-1.0}}
prom-mobilenetv2-1.25: {extends: [_mobilenetv2, _prom], model: {name: prom-mobilenetv2-1.25}}
prom-mobilenetv2-1.5: {extends: [_mobilenetv2, _prom], model: {name: prom-mobilenetv2-1.5}}
prom-mobilenetv2-1.75: {extends: [_mobilenetv2, _prom], model: {name: prom-mobilenetv2-1.75}}
prom-mobilenetv2-2.0: {extends: [_mobilenetv2, _prom], model: {name: prom-mobilenetv2-2.0}}
prom-regnetx-400mf: {extends: [_regnetx, _prom], model: {name: prom-regnetx-400mf}}
prom-regnetx-800mf: {extends: [_regnetx, _prom], model: {name: prom-regnetx-800mf}}
prom-regnetx-1.6gf: {extends: [_regnetx, _prom], model: {name: prom-regnetx-1.6gf}}
prom-resnext50-32x4d: {extends: [_resnext, _prom], model: {name: prom-resnext50-32x4d}}
prom-resnext101-32x8d: {extends: [_resnext, _prom], model: {name: prom-resnext101-32x8d}}

float-mobilenetv2-0.75: {extends: [_mobilenetv2, _float], model: {name: prom-mobilenetv2-0.75}}
float-mobilenetv2-1.0: {extends: [_mobilenetv2, _float], model: {name: prom-mobilenetv2-1.0}}
float-mobilenetv2-1.25: {extends: [_mobilenetv2, _float], model: {name: prom-mobilenetv2-1.25}}
float-mobilenetv2-1.5: {extends: [_mobilenetv2, _float], model: {name: prom-mobilenetv2-1.5}}
float-mobilenetv2-1.75: {extends: [_mobilenetv2, _float], model: {name: prom-mobilenetv2-1.75}}
float-mobilenetv2-2.0: {extends: [_mobilenetv2, _float], model: {name: prom-mobilenetv2-2.0}}
float-regnetx-400mf: {extends: [_regnetx, _float], model: {name: prom-regnetx-400mf}}
float-regnetx-800mf: {extends: [_regnetx, _float], model: {name: prom-regnetx-800mf}}
float-regnetx-1.6gf: {extends: [_regnetx, _float], model: {name: prom-regnetx-1.6gf}}
float-resnext50-32x4d: {extends: [_resnext, _float], model: {name: prom-resnext50-32x4d}}
float-resnext101-32x8d: {extends: [_resnext, _float], model: {name: prom-resnext101-32x8d}}
