# A transformer that predicts the next character: qtorch fit --config shakespeare
seed_everything: 0
trainer:
  max_epochs: 2
  limit_train_batches: 500  # an epoch is this many random batches
  gradient_clip_val: 1.0
  devices: 1
  default_root_dir: runs/shakespeare
model:
  class_path: qtorch.lightning.QuaternionClassifier
  init_args:
    num_classes: -1  # -1 takes a size from the data
    class_dim: -1  # the last
    network:
      class_path: qtorch.models.QLanguageModel
      init_args: {vocab_size: -1, context: -1, d_model: 32, num_layers: 2, quaternion: true}
    optimizer:
      class_path: qtorch.optim.QuaternionSOAP
      init_args: {lr: 0.012, weight_decay: 0.1}
    warmup: 0.05
data:
  class_path: qtorch.lightning.TextDataModule
  init_args:
    path: null  # Tiny Shakespeare, downloaded; or your own text file
    context: 64
    batch_size: 24
