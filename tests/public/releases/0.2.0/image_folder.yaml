# Your images, in a folder for each class: qtorch fit --config image_folder --data.path FOLDER
seed_everything: 0
trainer:
  max_epochs: 20
  devices: 1
  default_root_dir: runs/image_folder
  log_every_n_steps: 1
model:
  class_path: qtorch.lightning.QuaternionClassifier
  init_args:
    num_classes: -1  # -1 takes a size from the data
    network:
      class_path: qtorch.models.QResNet
      init_args: {num_classes: -1, widths: [8, 16, 32], blocks: [0, 1, 1], quaternion: true}
    optimizer:
      class_path: qtorch.optim.QuaternionMuon
      init_args: {lr: 0.01, weight_decay: 0.05}
    warmup: 0.05
data:
  class_path: qtorch.lightning.ImageDataModule
  init_args:
    path: null
    side: 32
    flip: true  # false where left and right matter, as in digits
    shift: 2
    batch_size: 32
