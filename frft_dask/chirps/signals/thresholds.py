"""Every tuned threshold of the search in signals. A change costs no compilation, and `make score` judges it."""

from frft_dask.kernels.adjustable import adjustable


@adjustable
class T:
    """Unless a comment says otherwise, energies are in units of the noise's power, and so are log-likelihoods."""

    # Guessing.
    # As shares of the detection threshold: noise gives guesses up to the first, and grows them up to the second.
    hopeless_guess, hopeless_fit = 0.45, 0.7
    futile = 0.1  # About how often noise gives a guess at one length of window.
    rarely_so_loud = 8.0  # Few windows have this many times the mean power, so among those noise has few chances.
    nearly_as_much = 0.6  # A longer window guesses better, and wins with this fraction of what a shorter one explains.
    in_a_train = 0.3  # A sweep that is one of a train explains at least this fraction of its window.
    # A swell of drift has at most this fraction of the energy, where neighbouring samples correlate this well.
    one_swell_among_others, slow = 0.6, 0.85
    offset = 4.0  # The least that is taken out. Noise passes that one time in twenty or fifty.

    # Model-order penalties: what each freedom must gain.
    guessed_end = 3.0  # About what an end gains by chance when it may lie anywhere.
    free_end = 9.0  # To leave the signal's edge. It is high because precision goes as length^2.5.
    taper, bend, term = 12.0, 25.0, 3.0  # For a smooth envelope, for a curve, and for each of their coefficients.
    coefficient = 2.0  # For a finer spline: Akaike's.
    # An echo or a crossing chirp shows as much in the amplitude as in the phase, and a chirp's own shape in one alone.
    # So what a finer spline would gain in the other counts against it, this many times.
    suspicion = 1.5
    uneven = 33.0  # Chi-squared over ten stretches. Under it no envelope is tried.
    colour = 3.0  # For a model of the noise, beyond Schwarz's penalty. Chance gives that once in twenty.

    # Fitting.
    settled_gain, settled_misfit = 2.0, 0.9  # The last step gains less, or leaves a greater fraction of the misfit.
    still_falling = 0.8  # A mirror image is being cancelled while each round leaves less than this fraction.
    coupled = 0.25  # Fitting in turn leaves a chirp's correlation with its image or the offset. This much is too slow.
    another_pass = 8.0  # A time-bandwidth product. What has less, so near its image, is mostly drift and never settles.
    lowest_level = 1 / 128  # Of a taper's amplitude. A Hann pulse has -58 dB of its energy beyond that.
    edge_level = 0.25  # Of its typical amplitude: where its reported duration ends.
    # As shares of a sweep's power: the noise under which single samples can be judged, and a neighbour as loud as it.
    clear, goes_on = 0.03, 0.7
    outlier = 8.0  # Complex noise passes it once in 3000 samples.
    fold_cycles = 1.0  # In one interval of a spline: a real chirp with fewer is near 0 Hz or Nyquist.

    # Following a curve.
    ample, lost = 60.0, 10.0  # A window's SNR. At the first, the phase a quarter window on is known to half a radian.
    too_bent, straight = 0.1, 0.025  # The rms of its cubic phase, in radians, at which it shrinks and grows.
    surprise = 1.0  # The radians by which its new quarter may miss what the last window expected.
    dip, rise = 0.25, 2.0  # Where it sinks to this share and then rises by this factor, another sound has begun.
    piece_of_a_curve = 0.5  # A straight piece of a loud curve explains this fraction of what it leaves in its span.
    one_swell = 2.3  # How far a call's envelope travels, over its height. Up and down once is 2.

    # Testing. These are set so that the scorecard's noises stay within `false_alarm`.
    free_ends, each_term = 4.0, 1.0  # How much higher noise reaches with free ends, and with each term of a spline.
    whitened = 3.0  # And when it has been whitened, by a model that was itself estimated.
    # Noise is steady while it is at most this much louder within a chirp's span than far around. Next to the span it
    # may be twice that, since a straight line leaves out the chirp's own ends.
    steady = 2.0
    ample_beside = 3.0  # The colour is taken from beside a chirp alone where that is this many times as long.
    broad = 3.0  # A peak of noise is at most this many times as high as the spectrum two cells away.
    white = 0.4  # Noise is white enough while neighbouring samples correlate by less.
    plainly_sweeps = 3.0  # A time-bandwidth product. Narrow noise that a chirp fits has less.
    # No model of the noise resolves its lowest few cycles. A chirp that stays under these needs twice the ratio, and
    # a slower one more by the square, as the spectrum of a random walk rises.
    drift_cycles, drift_frequency = 6.0, 0.1
    beyond_drift = 0.01  # No swell of noise leaves as small a fraction of its energy.
    # For each number by which tones describe a band more briefly than chirps do.
    # The noise counts as at least this fraction of their energy.
    beat_term, beat_precision = 4.0, 1e-3

    # Refitting.
    crosstalk = 0.1  # A chirp that was fitted under another is wrong by up to this fraction of the other's energy.
    worth_passing_on = 0.01  # A refit disturbs the others if it takes out this fraction of what was left in its span.
    # Two chirps that cross are in phase for under this fraction of their length, and this time-bandwidth product.
    crossing_share, crossing_cells = 0.25, 4.0
    # A leftover lies within so many resolution cells of its chirp, and has under this fraction of its energy.
    same_track, much_weaker = 1.5, 0.1
    beyond_precision = 1e-7  # Under this fraction, whatever overlaps a spline is a leftover.
    faded = 4.0  # So is a chirp whose refits have left it with less.
    piece, tangled = 0.7, 0.025  # The shares of length and energy of what two tapered chirps leave where they cross.

    # The joint fit.
    level_rest = 2.5  # The loudest of 32 blocks of noise, over their median, stays under this.
    misfit = 16.0  # It begins if an atom gains this much, as one in ten million does in noise...
    atom = 6.0  # ...and takes those that gain this much: Schwarz's penalty for 400 samples.
    fine_spline = 16.0  # With more coefficients than this, a chirp may have taken in a part of one that crosses it.
    steady_tone = 8.0  # An unreported chirp with a greater time-bandwidth product is kept as it was fitted.

    # Screening. Powers are those of a spectrogram's cells, over its floor.
    peak = 30.0  # What is fitted. Noise passes it once in 10^13 cells.
    smooth_peak = 20.0  # The same for the mean of 3 by 3 cells.
    lowest_contour = 5.0  # A patch reaches down to what is far weaker than its peak, and no lower than this.
    valley = 10.0  # A stretch that is too long for one sound is cut where it dips by this factor.
    blur = 3.0  # The bins on either side of a tone in which that mean is not far weaker than the tone.
    margin = 0.5  # Of its length and its band, on each side: room for a chirp's ends, and for noise to compare with.
    patch_false_alarm = 0.1  # The screen has shown that something is there. The test only tells a chirp from a hiss.
    no_test = 1e3  # As a number of false alarms: so many, that the test passes whatever is fitted.
    least_snr = 35.0  # Of a chirp that is to explain such a peak: a cell holds less than all of it.
    limit = 2.0  # The coherent search sees nothing louder than this, over 5 by 5 cells.
    line = 12.0  # Nor any line over this in a long spectrum, as noise is in one bin of 160,000.

    # Sounds.
    masked = 0.7  # A peak under this fraction of the level that an echo may have is not fitted.
    echo_reach = 1300 / 256  # In windows, where no gap is stated: beyond it, that level falls.
    bent = 0.003  # Of its sweep: a chirp that mostly strays less from a line is straight...
    plainly_straight = 1000.0  # ...and at this SNR any call would have shown its bend.
