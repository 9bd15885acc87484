# Activities from a phone that may be turned any way: qtorch fit --config hapt
seed_everything: 0
trainer:
  max_steps: 1000
  devices: 1
  default_root_dir: runs/hapt
  log_every_n_steps: 10
model:
  class_path: qtorch.lightning.QuaternionClassifier
  init_args:
    num_classes: -1  # -1 takes a size from the data
    network:
      class_path: qtorch.models.EquivariantClassifier
      init_args: {in_channels: -1, num_classes: -1, widths: [16, 16, 16], quaternion: true}
    loss:
      class_path: torch.nn.CrossEntropyLoss
      init_args: {label_smoothing: 0.1}
    optimizer:
      class_path: torch.optim.AdamW
      init_args: {lr: 0.01, weight_decay: 0.05}
    warmup: 0.05
data:
  class_path: qtorch.lightning.HAPTDataModule
  init_args:
    path: null  # downloaded; or your own copy
    vary: 0.1
