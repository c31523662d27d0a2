# Your own photos, from the bundled weights. The rest is ImageClassifier's defaults.
finetune:
  weights: prom-mobilenetv2-1.5
  trainer: {max_epochs: 5}

# What `prom demo` runs. The digits are centred, so they are not shifted.
demo:
  extends: [finetune]
  weights: prom-mobilenetv2-1.5:tinyimagenet
  data: {augmentation: none}
  trainer: {max_epochs: 3}
