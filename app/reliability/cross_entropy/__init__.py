"""Cross-entropy importance sampling: CE, iCE and the paper's iCEred, as parts of one loop."""
