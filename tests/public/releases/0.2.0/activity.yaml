# Activity recognition: qtorch fit --config configs/activity.yaml --data.path FOLDER
seed_everything: 0
trainer:
  max_epochs: &epochs 80
  devices: 1
  default_root_dir: runs/activity
  log_every_n_steps: 1
model:
  class_path: qtorch.lightning.QuaternionClassifier
  init_args:
    num_classes: &classes 4
    loss:
      class_path: torch.nn.CrossEntropyLoss
      init_args: {label_smoothing: 0.1}
    network:
      class_path: experiments.activity.SeriesNetwork
      init_args: {quaternion: true, width: 128, sensors: 2, classes: *classes}
    optimizer:
      class_path: torch.optim.AdamW
      init_args: {lr: 0.003}
    scheduler:
      class_path: torch.optim.lr_scheduler.CosineAnnealingLR
      init_args: {T_max: *epochs}
data:
  class_path: experiments.activity.SeriesDataModule
  init_args:
    path: null  # the folder with RacketSports_TRAIN.ts and RacketSports_TEST.ts
    num_classes: *classes
