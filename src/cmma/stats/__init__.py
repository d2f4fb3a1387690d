"""The statistics: arrays in, frozen dataclasses out. Private; `cmma` exports what is public."""
