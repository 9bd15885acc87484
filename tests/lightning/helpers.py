import os
import sys

import pytorch_lightning as pl
import torch
from torch.utils.data import DataLoader, TensorDataset


def trainer(**options):
    quiet = {
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    return pl.Trainer(**{"accelerator": "cpu", "max_epochs": 1, **quiet, **options})


def loader(*tensors, batch_size=None, **options):
    return DataLoader(TensorDataset(*tensors), batch_size or len(tensors[0]), **options)


def on_loopback():
    """An environment in which DDP's ranks meet on this machine."""
    interface = "lo0" if sys.platform == "darwin" else "lo"
    return os.environ | {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": interface}


def set_up(data):
    data.setup()
    return data


def served(batches):
    """All of a loader's batches, joined."""
    return [torch.cat(parts) for parts in zip(*batches, strict=True)]
