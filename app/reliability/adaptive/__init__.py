"""The default iCEred, whose effort follows the evidence. ``docs/icered.md`` explains it."""
