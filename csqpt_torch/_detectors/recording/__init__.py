"""What stands between the light and the recorded numbers: units, offsets, drifts, an ADC's levels, and bins."""
