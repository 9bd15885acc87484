# Forecast a recording by an adaptive filter: qtorch fit --config filter
seed_everything: 0
trainer:
  max_epochs: 1
  precision: 64-true
  devices: 1
  default_root_dir: runs/filter
  log_every_n_steps: 1
model:
  class_path: qtorch.lightning.AdaptiveFilterModule
  init_args:
    filter:  # -1 takes a size from the data
      class_path: qtorch.filters.QRLS
      init_args: {in_features: -1, out_features: -1, taps: 8, widely_linear: true, horizon: -1}
data:
  class_path: qtorch.lightning.RecordingDataModule
  init_args:
    path: null  # a sample EEG; or your own file, with `columns`
    taps: 1  # the filter has its own delay line
    batch_size: 256
