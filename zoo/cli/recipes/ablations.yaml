# The six rows of the paper's ablation, each of which adds one thing to the row before.
# ablation-N trains MobileNetV2-1.0; the other two families have a suffix.

_row-1:
  scheme: {ternary_grouped: true, per_channel: false, prelu: false}
  prom: {weight_decay_reset: false}
_row-2: {extends: [_row-1], scheme: {ternary_grouped: false}}
_row-3: {extends: [_row-2], model: {schedule: cosine}}
_row-4: {extends: [_row-3], prom: {weight_decay_reset: true}}
_row-5: {extends: [_row-4], scheme: {prelu: true}}
_row-6: {extends: [_row-5], scheme: {per_channel: true}}

_on-mobilenetv2: {extends: [_mobilenetv2], model: {name: prom-mobilenetv2-1.0}}
_on-regnetx: {extends: [_regnetx], model: {name: prom-regnetx-400mf}}
_on-resnext: {extends: [_resnext], model: {name: prom-resnext50-32x4d}}

ablation-1: {extends: [_on-mobilenetv2, _row-1]}
ablation-2: {extends: [_on-mobilenetv2, _row-2]}
ablation-3: {extends: [_on-mobilenetv2, _row-3]}
ablation-4: {extends: [_on-mobilenetv2, _row-4]}
ablation-5: {extends: [_on-mobilenetv2, _row-5]}
ablation-6: {extends: [_on-mobilenetv2, _row-6]}

ablation-1-regnetx: {extends: [_on-regnetx, _row-1]}
ablation-2-regnetx: {extends: [_on-regnetx, _row-2]}
ablation-3-regnetx: {extends: [_on-regnetx, _row-3]}
ablation-4-regnetx: {extends: [_on-regnetx, _row-4]}
ablation-5-regnetx: {extends: [_on-regnetx, _row-5]}
ablation-6-regnetx: {extends: [_on-regnetx, _row-6]}

ablation-1-resnext: {extends: [_on-resnext, _row-1]}
ablation-2-resnext: {extends: [_on-resnext, _row-2]}
ablation-3-resnext: {extends: [_on-resnext, _row-3]}
ablation-4-resnext: {extends: [_on-resnext, _row-4]}
ablation-5-resnext: {extends: [_on-resnext, _row-5]}
ablation-6-resnext: {extends: [_on-resnext, _row-6]}
