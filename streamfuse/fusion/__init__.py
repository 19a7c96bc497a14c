"""From corrected window means to one estimate of the signal, with its uncertainty."""
