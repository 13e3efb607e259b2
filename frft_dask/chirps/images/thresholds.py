"""Every tuned threshold of the search in images. `make score` judges a change."""


class R:
    """The GLRT statistic is a log-likelihood ratio. Noise passes its `threshold` with the chance `false_alarm`."""

    # Guessing round patterns.
    rates_in_an_octave = 4  # Halfway between two, four rings lose about 1.5 dB.
    filter_taper, filter_cut = 3.5, 5.5  # In rings: where the focusing filter has fallen by e, and where it ends.
    least_score = 0.4  # Of the threshold. The filter is no exact match, so a guess scores less than its fit.
    sure_score = 70.0  # Edges and texture seldom reach this.
    fallbacks = 4  # The other rates that are tried where a sure guess fails. They span an octave.
    guess_width = 1.3  # Of its envelope, in radii of the first ring.
    quietest = 0.1  # Levelling raises quiet parts only as far as if they had this fraction of the mean power.
    patience = 5  # The guesses that may fail in a row in a small image.
    fallback_cost = 0.5  # The failures that each of a failed guess's fallbacks counts for.
    rivals = 2  # Guesses are not in the order of strength, so this many more are fitted than are asked for.

    # Ranking.
    visible = 2.0  # The power, over the noise's, of rings that show in single pixels: an amplitude of 2 deviations.

    # Guessing large ones.
    rates_tried, lags, columns_sampled = 2, 24, 128

    # Fitting. These are the sides of patches, in bins: while a guess grows, for the last fit, and for a profile.
    side, last_side, profile_side = 128, 400, 256
    ample_statistic, largest_side = 600.0, 512  # A faint guess gets as many pixels as give it so much, up to this side.
    unfitted, fitted = 1 / 6, 1 / 4  # Of the threshold: with less a guess is given up, before its first fit and after.
    promising = 0.7  # Of the statistic that is needed: with less, a fit gets no higher terms and no last fit.
    still_growing = 1.3  # Until then, each round must raise its statistic by this factor.
    of_median, of_mean = 0.3, 1e-4  # No pixel is weighted as if it were quieter than these shares of the local power.
    refits, disturbing = 4, 0.02  # A neighbour with this fraction of a pattern's energy has bent its fit.

    # Model-order penalties: what an envelope or a field's edge must gain; and higher terms, together and each.
    envelope, curve, term = 15.0, 24.0, 2.0
    imperfect = 2.0  # The misfit from which rings are corrected one by one. Chance gives 1.

    # Detection.
    few_bins = 1500  # With fewer, the weights have been fitted to them too, and three times the threshold is needed.
    heavy_clutter = 2.0  # With more clutter or misfit, where noise gives 1, twice the threshold is needed.
    fewest_cells = 4.5  # What fades and sweeps fewer resolution cells is a blob. Three plain rings sweep as many.
    fewest_if_glaring, glaring = 2.5, 10.0  # Two rings are enough with so many times the GLRT statistic that is needed.
    same_rate, same_centre = 0.25, 0.1  # What a fading pattern leaves: as shares of its rate, and of its length.
    harmonic = 0.25  # Of a real fringe's amplitude, at most.
    faint_copy = 0.05  # JPEG's blocks and a colour sensor's mosaic make copies with less than this fraction of it.

    # Fringes or scenery.
    in_proportion = 0.9  # The fraction of the wave vectors' variance that the distance from one point must explain.
    # The mean of their directions is shorter where a centre is in view. Half a circle gives 0.64, and lines with a
    # tenth of their area beyond their axis 0.8.
    one_way = 0.85
    nearly_round = 0.33  # The ratio of an arc's two principal rates.
    resolved, resolved_if_fading = 2.0, 8.0  # The resolution cells that it must sweep across its fringes.

    # Fringes or the subject.
    finer = 2.4  # Times the fringes' frequency: above the second harmonic, which a camera's gamma gives to any.
    sharp_lines = 0.04  # The energy of the slope of that finer detail, over that of the rest.
    # The energy that a tone explains of the radial profile, over what a chirp does.
    plainly_a_chirp, evenly_spaced = 0.5, 1.8
    # The contrast of the ring-shaped detail that is left, times the share that is left. A hologram's outer rings are
    # often beyond its fit, so what is plainly a chirp may leave more.
    rings_left, rings_left_by_a_chirp = 0.9, 2.4
    most_contrast = 4.0
    over_a_subject = 1.5  # Fringes among a subject's rings are removed only if they are so many times as strong.
