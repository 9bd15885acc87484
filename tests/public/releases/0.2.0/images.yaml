# Image classification: qtorch fit --config configs/images.yaml
seed_everything: 0
trainer:
  max_epochs: &epochs 15
  devices: 1
  default_root_dir: runs/images
  log_every_n_steps: 1
  callbacks:
    - class_path: pytorch_lightning.callbacks.ModelCheckpoint
      init_args: {monitor: val_loss}
model:
  class_path: qtorch.lightning.QuaternionClassifier
  init_args:
    num_classes: &classes 7
    network:
      class_path: experiments.images.ImageNetwork
      init_args: {quaternion: true, width: 32, classes: *classes}
    optimizer:
      class_path: torch.optim.Adam
      init_args: {lr: 0.03}
    scheduler:
      class_path: torch.optim.lr_scheduler.CosineAnnealingLR
      init_args: {T_max: *epochs}
data:
  class_path: experiments.images.ImageDataModule
  init_args:
    path: null  # scikit-image's photographs; or a folder with a subfolder for each class
    num_classes: *classes
    side: 16
