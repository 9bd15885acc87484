# CIFAR-10 by a residual network, in a few minutes: qtorch fit --config cifar10
seed_everything: 0
trainer:
  max_epochs: 2
  precision: 32-true  # bf16-mixed is faster, but only on a processor with bfloat16 instructions
  devices: 1
  default_root_dir: runs/cifar10
model:
  class_path: qtorch.lightning.QuaternionClassifier
  init_args:
    num_classes: -1  # -1 takes a size from the data
    network:
      class_path: qtorch.models.QResNet
      init_args: {num_classes: -1, widths: [16, 32, 44], blocks: [0, 1, 1], quaternion: true}
    loss:
      class_path: torch.nn.CrossEntropyLoss
      init_args: {label_smoothing: 0.1}
    optimizer:
      class_path: qtorch.optim.QuaternionMuon
      init_args: {lr: 0.012, weight_decay: 0.05}
    warmup: 0.05
data:
  class_path: qtorch.lightning.CIFAR10DataModule
  init_args:
    path: null  # downloaded; or your own copy
    val_fraction: 0.02
