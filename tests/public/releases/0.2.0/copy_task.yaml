# The copy task: qtorch fit --config configs/copy_task.yaml
seed_everything: 0
trainer:
  max_epochs: &epochs 20
  gradient_clip_val: 1.0
  devices: 1
  default_root_dir: runs/copy_task
  log_every_n_steps: 1
  callbacks:
    - class_path: pytorch_lightning.callbacks.ModelCheckpoint
      init_args: {monitor: val_loss}
model:
  class_path: qtorch.lightning.QuaternionClassifier
  init_args:
    num_classes: 9
    network:
      class_path: experiments.copy_task.CopyNetwork
      init_args: {quaternion: true, width: 64}
    optimizer:
      class_path: torch.optim.Adam
      init_args: {lr: 0.01}
    scheduler:
      class_path: torch.optim.lr_scheduler.CosineAnnealingLR
      init_args: {T_max: *epochs}
data:
  class_path: experiments.copy_task.CopyDataModule
  init_args:
    length: 6
    delay: 15
