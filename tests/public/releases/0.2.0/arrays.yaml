# Fit y to x from your .npz file: qtorch fit --config arrays --data.path FILE
seed_everything: 0
trainer:
  max_epochs: 30
  devices: 1
  default_root_dir: runs/arrays
  log_every_n_steps: 1
  callbacks:
    - class_path: pytorch_lightning.callbacks.ModelCheckpoint
      init_args: {monitor: val_loss}
model:
  class_path: qtorch.lightning.QuaternionRegressor
  init_args:
    network:  # -1 takes a size from the data
      class_path: qtorch.models.QMLP
      init_args: {in_features: -1, out_features: -1, quaternion: true}
    optimizer:
      class_path: torch.optim.AdamW
      init_args: {lr: 0.01}
    warmup: 0.05
data:
  class_path: qtorch.lightning.ArrayDataModule
  init_args:
    path: null
    inputs: x  # (n, features, 4), vectors (n, features, 3), or plain numbers (n, k)
    target: y  # the same forms
    labels: false
    scaling: standard
    target_scaling: standard
