# Classify the rows of your table:
# qtorch fit --config table --data.path FILE --data.inputs "[[ax, ay, az], [t]]" --data.label kind
seed_everything: 0
trainer:
  max_epochs: 30
  devices: 1
  default_root_dir: runs/table
  log_every_n_steps: 1
  callbacks:
    - class_path: pytorch_lightning.callbacks.ModelCheckpoint
      init_args: {monitor: val_loss}
model:
  class_path: qtorch.lightning.QuaternionClassifier
  init_args:
    num_classes: -1  # -1 takes a size from the data
    network:
      class_path: qtorch.models.QMLP
      init_args: {in_features: -1, out_features: -1, real_output: true, quaternion: true}
    optimizer:
      class_path: torch.optim.AdamW
      init_args: {lr: 0.01}
    warmup: 0.05
data:
  class_path: qtorch.lightning.TableDataModule
  init_args:
    path: null
    inputs: [[x, y, z]]  # a list of columns for each quaternion
    label: label
    scaling: standard
