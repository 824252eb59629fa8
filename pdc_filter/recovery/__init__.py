"""Estimating missing samples. Arrays in, arrays out; nothing here knows of frames."""
