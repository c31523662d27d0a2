# What `prom build-zoo --teachers auto` makes. For a zoo of your own, copy it and give --recipe FILE.

# The terms of the photos, which join those of the teachers.
license: imagenet-non-commercial-research

# Each collection joins these folders of a git repository, and keeps the class folders inside them.
photos:
  even:
    description: about 50,000 of ImageNet's training photos, 50 of each class, with their labels
    hub_id: ILSVRC/imagenet-1k
    repo: https://github.com/jerryzhao173985/Advanced-Vision-Image-Classification
    commit: 837db6e950efb33fd9f0443e68fe119d5f75799a
    folders: [data/train, data/val, data/test]

# They only measure the finished files. Each line of the list has a path and its class, from 0.
test_photos:
  description: a sample of 1,300 photos from ImageNet's validation set
  repo: https://github.com/VeriSilicon/acuity-dataset
  commit: aded2e9f22cd8fe0745aa57356c68cb95457aad9
  list: ILSVRC2012_VAL_SET/dataset.txt

# Each variant has a list of runs, and each run holds options of `prom distill`.
# - Its set gets the tag "distilled", or another one if the list is under VARIANT:TAG.
# - A later run goes on from the one before it, with the same teacher unless it names another.
# - As `weights` or `teacher`, VARIANT is the result of a variant further up, VARIANT/run-1 is that
#   of its first run, and VARIANT:distilled is the bundled set.
# The bundled sets had one CPU core, or an H100 where a run is marked GPU. On a CPU, such a run
# is too short to gain anything, so leave it out.
variants:
  prom-mobilenetv2-1.5:
    - {teacher: timm/mobilenetv2_100.ra_in1k, minutes: 55}
    - {minutes: 8.5}  # GPU
  prom-mobilenetv2-2.0:
    - {teacher: timm/mobilenetv2_100.ra_in1k, minutes: 25}
  prom-mobilenetv2-1.75:
    - {teacher: timm/mobilenetv2_100.ra_in1k, minutes: 25}
    - {minutes: 4.7}  # GPU
  prom-mobilenetv2-1.25:
    - {teacher: timm/mobilenetv2_100.ra_in1k, minutes: 55}
  prom-mobilenetv2-1.0:
    - {teacher: timm/mobilenetv2_100.ra_in1k, steps: 4000}
  prom-mobilenetv2-0.75:
    - {teacher: timm/mobilenetv2_100.ra_in1k, steps: 20000, balance: false}

  # These keep their teacher's shape, and have several terms. The early blocks lose the most in
  # rounding, and so does each stage's first, which has no shortcut. They get a third term.
  prom-mobilenetv3-large:
    - teacher: timm/mobilenetv3_large_100.ra_in1k
      terms: {"*": 2, "blocks.[0-3]": 3, "blocks.4.0.conv*": 3}
      minutes: 20
      balance: false
  prom-mobilenetv3-small:
    - teacher: timm/mobilenetv3_small_100.lamb_in1k
      terms: {"*": 3, "conv_head": 2}
      minutes: 12
      balance: false
  prom-mobilenetv4-small:
    - teacher: timm/mobilenetv4_conv_small.e2400_r224_in1k
      terms: {"*": 3, "conv_head": 2}
      minutes: 14
      balance: false
  prom-mobilenetv2-1.0:terms:
    - teacher: timm/mobilenetv2_100.ra_in1k
      terms: {"*": 2, "features.[1-47]": 3, "features.1[147]": 3}
      minutes: 14
      balance: false

  prom-resnext50-32x4d:
    - {teacher: timm/resnext50_32x4d.a1h_in1k, minutes: 120}
  prom-resnext101-32x8d:
    - {teacher: timm/resnext50_32x4d.a1h_in1k, weights: prom-resnext50-32x4d, minutes: 135}

  # These have no float relative, and take over the late blocks of the MobileNetV2.
  prom-regnetx-400mf:
    - {teacher: timm/mobilenetv2_100.ra_in1k, minutes: 35}
  prom-regnetx-800mf:
    - {teacher: timm/mobilenetv2_100.ra_in1k, minutes: 40}
  prom-regnetx-1.6gf:
    - {teacher: timm/mobilenetv2_100.ra_in1k, minutes: 72}
