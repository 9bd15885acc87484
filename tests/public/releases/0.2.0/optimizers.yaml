# Full-batch optimization on a recording: qtorch fit --config configs/optimizers.yaml
# With `hidden: 0` it is quaternion least squares.
seed_everything: 0
trainer:
  max_epochs: 30
  precision: 64-true
  devices: 1
  default_root_dir: runs/optimizers
  log_every_n_steps: 1
model:
  class_path: qtorch.lightning.QuaternionRegressor
  init_args:
    network:
      class_path: experiments.optimizers.Network
      init_args: {taps: -1, hidden: 3}  # -1 takes a size from the data
    optimizer:
      class_path: qtorch.optim.QuaternionNewton
data:
  class_path: qtorch.lightning.RecordingDataModule
  init_args:
    path: null  # a sample EEG; or your own file, with `columns`
    taps: 4
