"""Text, a character at a time."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from qtorch._core.checks import check_count
from qtorch.data._download import locate
from qtorch.data._text import TINY_SHAKESPEARE, read_text
from qtorch.lightning._data.base import Columns, Splits, StatefulDataModule
from qtorch.lightning._data.splitting import check_fractions

# How many runs of the training text a checkpoint knows again, and their length.
_MARKS, _MARK_LENGTH = 4000, 32


class TextDataModule(StatefulDataModule):
    """A text file, for training a language model to predict the next character.

    An input is a run of characters' indices ``(context,)``, and its target is the run that starts
    one character later. The text is cut in order into training, validation and test. Training runs
    start at every character, and the others do not overlap. Checkpoints store the alphabet, and
    hashes by which a later file is refused if it would score the text that was trained on.

    Args:
        path: a text file. By default Tiny Shakespeare, from Karpathy (2015), is downloaded to the
            cache.
        context: characters in a run.
        val_fraction: the share of the text for validation, which comes just before the test part.
        test_fraction: the last share of the text, which is for testing.
        batch_size: runs in a batch. None makes each split one batch.

    Example:
        >>> import pathlib, tempfile
        >>> from qtorch.lightning import TextDataModule
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = pathlib.Path(folder, "spell.txt").write_text("abracadabra" * 10)
        ...     data = TextDataModule(f"{folder}/spell.txt", context=4)
        ...     data.setup()
        >>> data.alphabet, data.encode("cab")
        ('abcdr', tensor([2, 0, 1]))
        >>> x, y = data.splits["train"]
        >>> data.decode(x[0]), data.decode(y[0])
        ('abra', 'brac')
    """

    def __init__(
        self,
        path: str | Path | None = None,
        context: int = 64,
        *,
        val_fraction: float = 0.05,
        test_fraction: float = 0.05,
        batch_size: int | None = 32,
    ) -> None:
        super().__init__(batch_size)
        check_count("context", context, 1)
        check_fractions(val_fraction, test_fraction)
        self.path, self.context = path, context
        self.val_fraction, self.test_fraction = val_fraction, test_fraction

    @property
    def alphabet(self) -> str:
        """The text's different characters, in the order of their indices, after ``setup``."""
        if "alphabet" not in (state := self._state | self._restored):
            raise ValueError("the alphabet is not known before setup()")
        return str(state["alphabet"])

    @property
    def vocab_size(self) -> int:
        """The number of different characters, after ``setup``."""
        return len(self.alphabet)

    #: The same, under the name that a classifier has for it.
    num_classes = vocab_size

    def prepare_data(self) -> None:
        locate(self.path, TINY_SHAKESPEARE)

    def load(self) -> Splits:
        """Read the text, downloading it if need be, and return its splits."""
        text = read_text(source := locate(self.path, TINY_SHAKESPEARE))
        self._remember("alphabet", "".join(sorted(set(text))))
        try:
            tokens = self.encode(text)
        except ValueError as error:
            raise ValueError(f"{source}: {error}") from None
        held_out = self.val_fraction + self.test_fraction, self.test_fraction
        parts = tokens.tensor_split([round(len(tokens) * (1 - share)) for share in held_out])
        self._check_held_out(parts, source)
        splits = {}
        for split, part in zip(("train", "val", "test"), parts, strict=True):
            runs = part.new_empty(0, self.context + 1)
            if len(part) > self.context:
                runs = part.unfold(0, self.context + 1, 1 if split == "train" else self.context)
            splits[split] = runs[:, :-1], runs[:, 1:]
        return {**splits}

    def _check_held_out(self, parts: Sequence[Tensor], source: Path) -> None:
        train, val, test = parts
        step = len(train) // _MARKS + 1
        held_out = {"val": _hashes(val, 1), "test": _hashes(test, 1)}
        # What a text repeats by itself says nothing about where the file was cut.
        own = _hashes(train, step)
        own = own[~np.isin(own, np.concatenate([*held_out.values()]))]
        step, marks = self._remember("trained", [step, own.tolist()])
        for split, hashes in held_out.items():
            if len(np.unique(hashes[np.isin(hashes, marks)])) * step > len(hashes) / 10:
                raise ValueError(
                    f"{source}: the checkpoint was trained on text that is now in the {split} "
                    "split. Give the file and the fractions that it was trained with, or other text"
                )

    def encode(self, text: str) -> Tensor:
        """The indices ``(len(text),)`` of a text's characters.

        Args:
            text: a string of characters from :attr:`alphabet`.
        """
        if unknown := sorted(set(text) - set(self.alphabet)):
            raise ValueError(
                f"the characters {unknown[:20]} are not in the training text's alphabet"
            )
        alphabet, codes = (
            np.frombuffer(s.encode("utf-32-le"), "<u4") for s in (self.alphabet, text)
        )
        return torch.from_numpy(np.searchsorted(alphabet, codes))

    def decode(self, tokens: Tensor) -> str:
        """The text that indices stand for.

        Args:
            tokens: indices ``(length,)`` into :attr:`alphabet`. Other shapes are flattened.
        """
        alphabet = self.alphabet
        return "".join(alphabet[token] for token in tokens.flatten().tolist())

    def _tabulate(self, outputs: Tensor) -> Columns | None:
        true = self.splits["test"][1]
        if outputs.shape != (*true.shape, self.vocab_size):
            return None
        chances = outputs.float().softmax(-1).gather(-1, true.unsqueeze(-1))
        return {
            "predicted": [repr(letter) for letter in self.decode(outputs.argmax(-1))],
            "true": [repr(letter) for letter in self.decode(true)],
            "probability of true": chances.flatten(),
        }


def _hashes(tokens: Tensor, step: int) -> NDArray[np.int64]:
    """One for the run that starts at every ``step``-th character."""
    starts = range(0, len(tokens) - _MARK_LENGTH + 1, step)
    hashes = np.zeros(len(starts), np.int64)
    for place in range(_MARK_LENGTH):
        hashes *= 1_000_003
        hashes += tokens.numpy()[place::step][: len(starts)]
    return hashes
