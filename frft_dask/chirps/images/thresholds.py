"""Hold every tuned threshold of the search in images. `make score` judges a change."""


class R:
    """`R` holds the thresholds of the search for rings.

    A statistic is that of the GLRT, a log-likelihood ratio. Noise passes the detection threshold with the chance
    `false_alarm`.
    """

    # Guessing round patterns.
    rates_in_an_octave = 4  # The scan tries this many. Halfway between two, four rings lose about 1.5 dB.
    filter_taper = 3.5  # The focusing filter has fallen by a factor of e at this ring...
    filter_cut = 5.5  # ...and it ends at this one.
    # A guess must score this share of the detection threshold. The filter is not an exact match, so a guess scores less
    # than its fit.
    least_score = 0.4
    sure_score = 70.0  # A guess with a higher score is sure, since edges and texture seldom reach this.
    fallbacks = 4  # This many other rates are tried where a sure guess fails. They span an octave.
    guess_width = 1.3  # This is the standard deviation of a guess's envelope, in radii of its first ring.
    quietest = 0.1  # Levelling raises quiet parts only as far as if they had this fraction of the mean power.
    patience = 5  # This many guesses may fail in a row in a small image.
    fallback_cost = 0.5  # Each fallback of a failed guess counts as this much of a failure.
    extra_guesses = 2  # Guesses are not in the order of strength, so this many more are fitted than are asked for.

    # Ranking.
    # Rings show in single pixels from this many times the noise's power on. That is an amplitude of 2 deviations.
    visible = 2.0

    # Guessing large patterns.
    rates_tried = 2  # The lag products of a whole image propose this many rates. The other steps propose one more.
    lags = 24  # Those products are taken at up to this many lags.
    columns_sampled = 128  # A proposed rate is tried on at most this many columns, unless the search is exhaustive.

    # Fitting. The sides of patches are in bins.
    side = 128  # A patch has this side while a guess grows...
    last_side = 400  # ...at least this one in the last fit...
    profile_side = 256  # ...and this one when the rings are corrected one by one.
    ample_statistic = 600.0  # A faint guess gets as many pixels as give it this statistic...
    largest_side = 512  # ...up to this side, unless the search is exhaustive.
    least_before_fit = 1 / 6  # A guess needs this share of the detection threshold before its first fit...
    least_after_fit = 1 / 4  # ...and this share after it, without its best ring. Later fits need twice that.
    promising = 0.7  # With a smaller share of the statistic that it needs, a fit gets no higher terms and no last fit.
    still_growing = 1.3  # Until it has that share, each round must raise its statistic by this factor.
    floor_of_median = 0.3  # No pixel is weighted as if it were quieter than this share of the median local power...
    floor_of_mean = 1e-4  # ...plus this share of the mean local power.
    refits = 4  # Overlapping patterns are refitted in at most this many rounds.
    disturbing = 0.02  # A neighbour with this fraction of a pattern's energy has bent its fit.

    # Model-order penalties: the statistic that each further freedom must gain.
    envelope_penalty = 15.0  # An envelope, or an end at the bright field's edge, must gain this much.
    curve_penalty = 24.0  # Higher terms of the phase must gain this much together...
    term_penalty = 2.0  # ...and this much more for each term.
    imperfect = 2.0  # With a greater misfit, fading rings are corrected one by one. Chance gives 1.

    # Detection.
    # A patch with fewer bins needs three times the detection threshold, since its weights were fitted to them too.
    few_bins = 1500
    heavy_clutter = 2.0  # With more clutter or misfit, twice the detection threshold is needed. Noise gives 1.
    fewest_cells = 4.5  # What fades and sweeps fewer resolution cells is a blob. Three plain rings sweep as many.
    fewest_if_glaring = 2.5  # This many cells, or two rings, are enough for a pattern...
    glaring = 10.0  # ...that has this many times the statistic that it needs.
    same_rate = 0.25  # What a fading pattern leaves behind differs from it by under this share of its rate...
    same_centre = 0.1  # ...and is centred within this share of its length.
    harmonic = 0.25  # A harmonic has at most this fraction of a real fringe's amplitude.
    faint_copy = 0.05  # JPEG's blocks and a colour sensor's mosaic make copies with less of a fringe's amplitude.

    # Telling fringes from scenery.
    in_proportion = 0.9  # The distance from one point must explain this fraction of the wave vectors' variance.
    # The mean of their directions is shorter than this where a centre is in view. Half a circle gives 0.64, and lines
    # with a tenth of their area beyond their axis 0.8.
    one_way = 0.85
    nearly_round = 0.33  # An arc is nearly round if its weaker principal rate is over this fraction of the stronger.
    resolved = 2.0  # A flat arc must sweep this many resolution cells, as must fading rings about a centre in view.
    resolved_if_fading = 8.0  # An arc that fades must sweep this many.

    # Telling fringes from the image's subject.
    # Fine detail has over this many times the fringes' frequency. That is above the second harmonic, which a camera's
    # gamma gives to any fringes.
    finer = 2.4
    sharp_lines = 0.04  # Rings are sharp lines if the slope of that detail has this share of the energy of the rest.
    plainly_a_chirp = 0.5  # A radial profile is plainly a chirp if a tone explains under this share of what one does.
    evenly_spaced = 1.8  # Rings are evenly spaced if a tone explains this many times as much as a chirp.
    # Fringes leave at most this much ring-shaped detail, measured as its contrast times the share of it that is left.
    rings_left = 0.9
    # A hologram's outer rings are often beyond its fit, so what is plainly a chirp may leave this much.
    rings_left_by_a_chirp = 2.4
    most_contrast = 4.0  # That contrast counts as at most this. Without noise, any misfit would make it infinite.
    over_a_subject = 1.5  # Fringes among a subject's rings are removed only if they are this many times as strong.
