# The run behind the bundled weights, on the standard 200-class Tiny-ImageNet.
starter:
  model: {name: prom-mobilenetv2-1.5, optimizer: muon, lr: 4.0e-3, weight_decay: 0.05, warmup_epochs: 0.2}
  data: {image_size: 64, batch_size: 64, augmentation: light}
  trainer: {max_epochs: 5}
  total_batch_size: 192
  zero_init_residual: true
  fast_bfloat16: true
  license: imagenet-non-commercial-research
