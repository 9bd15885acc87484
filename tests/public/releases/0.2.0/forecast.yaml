# Forecast a recording one step ahead: qtorch fit --config forecast
seed_everything: 0
trainer:
  max_epochs: 20
  precision: 64-true
  devices: 1
  default_root_dir: runs/forecast
  log_every_n_steps: 1
  callbacks:
    - class_path: qtorch.lightning.NewtonMonitor
    - class_path: pytorch_lightning.callbacks.ModelCheckpoint
      init_args: {monitor: val_loss}
model:
  class_path: qtorch.lightning.QuaternionRegressor
  init_args:
    network:
      class_path: qtorch.lightning.ForecastNetwork
      init_args: {taps: -1, sensors: -1, hidden: 2}  # -1 takes a size from the data
    # For Adam: {class_path: torch.optim.Adam, init_args: {lr: 0.01}}
    optimizer:
      class_path: qtorch.optim.QuaternionNewton
data:
  class_path: qtorch.lightning.RecordingDataModule
  init_args:
    path: null  # a sample EEG; or your own file, with `columns`
    taps: 8
