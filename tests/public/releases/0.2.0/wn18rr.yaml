# Link prediction in a knowledge graph: qtorch fit --config wn18rr
seed_everything: 0
trainer:
  max_epochs: 20
  num_sanity_val_steps: 0
  devices: 1
  default_root_dir: runs/wn18rr
model:
  class_path: qtorch.lightning.LinkPredictor
  init_args:
    network:
      class_path: qtorch.models.QuatE
      init_args:
        num_entities: -1  # -1 takes a size from the data
        num_relations: -1
        embedding_dim: 100
        algebra: quaternion  # complex is ComplEx, and real is DistMult
        sparse: true
    optimizer:
      class_path: torch.optim.Adagrad
      init_args: {lr: 0.2}
    negatives: 1000
    n3: 0.1
data:
  class_path: qtorch.lightning.KnowledgeGraphDataModule
  init_args:
    path: null  # WN18RR, downloaded; or a folder with train.txt, valid.txt and test.txt
    batch_size: 250
