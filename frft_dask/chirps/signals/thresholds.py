"""Hold every tuned threshold of the search in signals. A change costs no compilation, and `make score` judges it."""

from frft_dask.kernels.adjustable import adjustable


@adjustable
class T:
    """`T` holds the thresholds.

    Energies are in units of the noise's power, unless a comment says otherwise. So are log-likelihoods.
    """

    # Guessing.
    hopeless_guess = 0.45  # Noise gives seeds with up to this share of the detection threshold...
    hopeless_fit = 0.7  # ...and they grow up to this share. Weaker ones are dropped.
    futile = 0.1  # This is about the chance that noise gives a seed at one length of window.
    rarely_so_loud = 8.0  # Few windows have this many times the mean power, so among those noise has few chances.
    nearly_as_much = 0.6  # A longer window guesses better, and wins with this fraction of what a shorter one explains.
    in_a_train = 0.3  # A sweep that is one of a train explains at least this fraction of its window.
    one_swell_among_others = 0.6  # A swell of drift has at most this fraction of the signal's energy...
    slow = 0.85  # ...and neighbouring samples then correlate at least this well.
    offset = 4.0  # An offset with more energy is subtracted. Noise passes that one time in twenty or fifty.

    # Model-order penalties: the energy that each further freedom must gain.
    guessed_end = 3.0  # A seed's end gains about this much by chance when it may lie anywhere.
    # An end must gain this much to leave the signal's edge. It is high because precision goes as length^2.5.
    free_end = 9.0
    taper = 12.0  # A smooth envelope must gain this much over a flat one...
    bend = 25.0  # ...a curve this much over a line...
    term = 3.0  # ...and each of them this much more for each coefficient.
    coefficient = 2.0  # Each coefficient of a finer spline must gain this much, which is Akaike's penalty.
    # An echo or a crossing chirp shows as much in the amplitude as in the phase, and a chirp's own shape in one alone.
    # So what a finer spline would gain in the other counts against it, this many times.
    suspicion = 1.5
    uneven = 33.0  # No smooth envelope is tried if a flat one leaves a lower chi-squared over ten stretches.
    colour = 3.0  # A model of the noise must gain this beyond Schwarz's penalty. Chance gives that once in twenty.

    # Fitting.
    settled_gain = 2.0  # A straight fit has settled when its last step gains less than this.
    settled_misfit = 0.9  # A curved fit has settled when a round leaves more than this fraction of the misfit.
    still_falling = 0.8  # A mirror image is being cancelled while each round leaves less than this fraction.
    # Fitting in turn converges too slowly where a chirp correlates this well with its mirror image or the offset, since
    # each round leaves that fraction of the error.
    coupled = 0.25
    # A chirp near its mirror image is fitted again only from this time-bandwidth product on. One with less is mostly
    # drift, and never settles.
    another_pass = 8.0
    # A taper is followed down to this fraction of its amplitude. A Hann pulse has -58 dB of its energy beyond that.
    lowest_level = 1 / 128
    edge_level = 0.25  # A chirp's reported duration ends at this fraction of its typical amplitude.
    clear = 0.03  # Single samples can be judged where the noise has under this share of a sweep's power.
    goes_on = 0.7  # A neighbouring sweep adjoins an end if the signal beyond it has this share of the sweep's power.
    outlier = 8.0  # A sample with a greater misfit is not the sweep's. Complex noise passes it once in 3000 samples.
    fold_cycles = 1.0  # A real chirp with fewer cycles in one interval of a spline is near 0 Hz or Nyquist.

    # Following a curve.
    ample = 60.0  # At this SNR in a window, the phase a quarter window on is known to half a radian.
    lost = 10.0  # Under this SNR in a window, the chirp is lost.
    too_bent = 0.1  # A window shrinks where the rms of its cubic phase is over this, in radians...
    straight = 0.025  # ...and grows where it is under this.
    surprise = 1.0  # A window's new quarter may miss the phase that the last window expected by this many radians.
    dip = 0.25  # Where the amplitude sinks to this share of its highest...
    rise = 2.0  # ...and then rises by this factor, another sound has begun.
    piece_of_a_curve = 0.5  # A straight piece of a loud curve explains this fraction of what it leaves in its span.
    one_swell = 2.3  # A call's envelope travels at most this many times its height. Up and down once is 2.

    # Testing. These are set so that the scorecard's noises stay within `false_alarm`.
    free_ends = 4.0  # Noise reaches this much higher where a chirp's ends are free...
    each_term = 1.0  # ...this much with each term of a spline...
    whitened = 3.0  # ...and this much when it has been whitened, by a model that was itself estimated.
    # Noise is steady while it is at most this much louder within a chirp's span than far around. Next to the span it
    # may be twice that, since a straight line leaves out the chirp's own ends.
    steady = 2.0
    ample_beside = (
        3.0  # The colour is taken only from beside a chirp, if the samples there are this many times its own.
    )
    broad = 3.0  # A peak of noise is at most this many times as high as the spectrum two cells away.
    white = 0.4  # Noise is white enough while neighbouring samples correlate by less than this.
    plainly_sweeps = 3.0  # Narrow noise that a chirp fits has a lower time-bandwidth product than this.
    # No model of the noise resolves its lowest few cycles. A chirp with this many cycles needs twice the ratio, and a
    # slower one more by the square, as the spectrum of a random walk rises.
    drift_cycles = 6.0
    drift_frequency = 0.1  # That holds for chirps that stay under this frequency, in cycles a sample.
    beyond_drift = 0.01  # No swell of noise leaves as small a fraction of its energy.
    beat_term = 4.0  # Tones may leave this much more than chirps do, for each number that their description saves.
    beat_precision = 1e-3  # In that comparison, the noise counts as at least this fraction of the chirps' energy.

    # Refitting.
    crosstalk = 0.1  # A chirp that was fitted under another is wrong by up to this fraction of the other's energy.
    worth_passing_on = 0.01  # A refit disturbs the others if it takes out this fraction of what was left in its span.
    crossing_share = 0.25  # Two chirps that cross are in phase for under this fraction of their length...
    crossing_cells = 4.0  # ...and under this time-bandwidth product.
    same_track = 1.5  # A leftover lies within this many resolution cells of its chirp...
    much_weaker = 0.1  # ...and has under this fraction of its energy.
    beyond_precision = 1e-7  # Whatever overlaps a spline and has under this fraction of its energy is a leftover.
    faded = 4.0  # So is a chirp whose refits have left it with a lower SNR than this.
    piece = 0.7  # What two tapered chirps leave where they cross has under this share of their length...
    tangled = 0.025  # ...and under this share of their energy.

    # The joint fit.
    level_rest = 2.5  # A residual is level, as noise is, if the loudest of 32 blocks has under this times their median.
    misfit = 16.0  # The joint fit begins if an atom gains this much, as one in ten million does in noise...
    atom = 6.0  # ...and takes the atoms that gain this much, which is Schwarz's penalty for 400 samples.
    fine_spline = 16.0  # With more coefficients than this, a chirp may have taken in a part of one that crosses it.
    steady_tone = 8.0  # An unreported chirp with a greater time-bandwidth product is kept as it was fitted.

    # Screening. Powers are those of a spectrogram's cells, over its floor.
    peak = 30.0  # A cell with more power is fitted. Noise passes it once in 10^13 cells.
    smooth_peak = 20.0  # This is the same limit for the mean of 3 by 3 cells.
    lowest_contour = 5.0  # A patch reaches down to what is far weaker than its peak, and no lower than this.
    valley = 10.0  # A stretch that is too long for one sound is cut where it dips by this factor.
    blur = 3.0  # For this many bins on either side of a tone, the mean of 3 by 3 cells is not far weaker than the tone.
    # A patch is widened by this fraction of its length and its band, on each side. That gives room for a chirp's ends,
    # and for noise to compare with.
    margin = 0.5
    # A patch is tested at this false-alarm rate. The screen has shown that something is there, so the test only tells a
    # chirp from a hiss.
    patch_false_alarm = 0.1
    no_test = 1e3  # This false-alarm rate is so high that the test passes whatever is fitted.
    least_snr = 35.0  # A chirp needs this SNR to explain a peak, since one cell holds less than all of it.
    limit = 2.0  # Before the coherent search, the mean power of 5 by 5 cells is turned down to this.
    line = 12.0  # A bin over this in a long spectrum is a line, and is excised. Noise passes it once in 160,000 bins.

    # Sounds.
    masked = 0.7  # A peak under this fraction of the level that an echo may have is not fitted.
    echo_reach = 1300 / 256  # Where no gap is stated, the level that an echo may have falls beyond this many windows.
    bent = 0.003  # A chirp is straight if it mostly strays from a line by less than this fraction of its sweep...
    plainly_straight = 1000.0  # ...and at this SNR any call would have shown its bend.
