# Colour from grey: qtorch fit --config configs/colour.yaml
seed_everything: 0
trainer:
  max_epochs: &epochs 60
  devices: 1
  default_root_dir: runs/colour
  log_every_n_steps: 1
model:
  class_path: qtorch.lightning.QuaternionRegressor
  init_args:
    metrics:
      psnr: {class_path: experiments.colour.ColourPSNR}
    network:
      class_path: experiments.colour.Autoencoder
      init_args: {quaternion: true, width: 64}
    optimizer:
      class_path: torch.optim.Adam
      init_args: {lr: 0.003}
    scheduler:
      class_path: torch.optim.lr_scheduler.CosineAnnealingLR
      init_args: {T_max: *epochs}
data:
  class_path: experiments.colour.ColourDataModule
  init_args:
    grey: null  # scikit-image's camera; or an image to train on
    path: null  # its colour photographs; or a folder of images to test on
