"""What people call the parts of a data set."""

#: The split that each word stands for, in the name of a folder, a file or an array.
SPLIT_OF = {
    **dict.fromkeys(["train", "training"], "train"),
    **dict.fromkeys(["val", "valid", "validation", "dev"], "val"),
    **dict.fromkeys(["test", "testing"], "test"),
}
