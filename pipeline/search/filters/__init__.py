"""The filters that one fit of the noise gives: whitening, the antenna's response and the bank."""
