# Orientation: qtorch fit --config configs/orientation.yaml --data.path FILE
seed_everything: 0
trainer:
  max_epochs: &epochs 25
  gradient_clip_val: 1.0
  devices: 1
  default_root_dir: runs/orientation
  log_every_n_steps: 1
  callbacks:
    - class_path: pytorch_lightning.callbacks.ModelCheckpoint
      init_args: {monitor: val_loss}
model:
  class_path: qtorch.lightning.QuaternionRegressor
  init_args:
    loss: {class_path: qtorch.nn.QRotationLoss}
    metrics:
      angle: {class_path: qtorch.metrics.GeodesicError}
    network:
      class_path: experiments.orientation.OrientationNetwork
      init_args: {quaternion: true, width: 64}
    optimizer:
      class_path: torch.optim.Adam
      init_args: {lr: 0.01}
    scheduler:
      class_path: torch.optim.lr_scheduler.CosineAnnealingLR
      init_args: {T_max: *epochs}
data:
  class_path: experiments.orientation.OrientationDataModule
  init_args:
    path: null
    gyroscope: [gx, gy, gz]  # in rad/s
    accelerometer: [ax, ay, az]
    magnetometer: [mx, my, mz]
    orientation: [qw, qx, qy, qz]
    rate: 285.714  # rows a second
