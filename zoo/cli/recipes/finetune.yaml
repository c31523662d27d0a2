# Your own photos, from the bundled weights. The rest is ImageClassifier's defaults.
finetune:
  weights: prom-mobilenetv2-1.5
  trainer: {max_epochs: 5}

# What `prom demo` runs. A mirrored digit is no digit, so there are no flips.
demo:
  extends: [finetune]
  weights: prom-mobilenetv2-1.5:tinyimagenet
  data: {augmentation: none}
  trainer: {max_epochs: 3}
