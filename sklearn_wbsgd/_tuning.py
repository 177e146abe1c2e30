"""Every tuned number of the package, with its reason.

A *cost* is a count and never a clock, so that fits repeat exactly. Its unit is the time to
read one stored value of a dense X in a pass, which is about 0.3 ns.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    # What things cost.
    #: Reaching a row at all, and each of its sparse entries.
    row_overhead: float = 10
    sparse_value: float = 2
    #: The loss's arithmetic on one row, and the vector arithmetic on one column, in a pass.
    row_arithmetic: float = 8
    column_arithmetic: float = 12
    #: The share of a pass that each further class adds, since dense rows are read once.
    further_class: float = 0.6
    #: A pass by matrix products costs so many passes, and each class adds that share.
    matrix_pass: float = 3
    matrix_class: float = 0.25
    #: Operations in the time of one value, for a matrix product and for a Cholesky factor.
    flops_per_value: float = 32
    factor_flops_per_value: float = 16
    #: The same for a QR factorisation.
    root_flops_per_value: float = 6
    #: Copying a value into a block, and one pair of entries of a row in a Gram matrix.
    copy_cost: float = 2
    pair_cost: float = 1.5
    #: One term of a product of two sparse matrices.
    sparse_product: float = 8
    #: One entry of a matrix, in scaling and copying it, and in a pair of triangular solves.
    matrix_arithmetic: float = 12
    triangular_solve: float = 1.5
    #: Copying some columns out of X, in passes.
    column_copy: float = 4
    #: The same for sparse columns that are picked again for each matrix.
    sparse_column_copy: float = 10
    #: Python's overhead for one task, and for one round of the loop.
    call_cost: float = 1.5e5
    round_cost: float = 1.5e6
    #: One round of communication on Dask, and what each group of chunks adds to it.
    dask_round: float = 7e7
    dask_task: float = 1.5e7
    #: Sending one number of a vector to the workers, and fetching one.
    dask_value: float = 150
    #: Sparse chunks on one worker are stacked until they hold this many values for each column.
    stacked_entries: float = 64

    # Cutting work into pieces.
    #: A block of this many values stays in the cache. A temporary array has at most the next.
    block_values: int = 2**17
    largest_temporary: int = 2**21
    #: A block of this many stays in the nearer cache, beside the results made from it.
    least_block: int = 2**15
    #: Rows that cost this much are still in the last cache when they are read again.
    cached_values: int = 2**19
    #: The fewest rows read together for all classes, and the most in one matrix product.
    least_tile: int = 32
    tallest_block: int = 2048
    #: The rows of a tile, which is what threads share of a Cholesky factor.
    tile: int = 192
    #: From this many classes on, dense passes are matrix products.
    fewest_for_matrix_product: int = 6
    #: Up to this many, our own loops do those products sooner than BLAS.
    most_for_thin_product: int = 20
    #: The least cost worth handing to a thread, and the most pieces that threads share.
    least_piece: float = 2**18
    most_pieces: int = 8
    #: More than two pieces must each cost this many times the sum that they add.
    piece_margin: float = 100
    #: No compiled call costs more than this, so that Ctrl-C is heard.
    longest_call: float = 2**26
    #: Classes get a thread each if a pass costs this much. Below, Python's lock is the limit.
    worth_threads: float = 4e5
    #: Batch norms go through joblib from this cost on, even if the user has set no workers.
    worth_joblib: float = 2**27
    #: The most classes or targets that hold their own state for every row at one time.
    fits_at_once: int = 16
    #: A mapped file of this many bytes is read in runs of that many.
    large_file: int = 2**26
    run_bytes: int = 2**19
    #: Columns or rows are left out only if no more than this share of them remains.
    worth_compacting: float = 0.8
    #: A full column of a sparse X is centred if its mean is this many standard deviations.
    far_from_zero: float = 100

    # Preconditioners.
    #: What a table without zeros adds to the slowness of a diagonal, as a share.
    dense_coupling: float = 1.5
    #: How many p x p matrices must fit in ``working_memory``.
    matrices_held: int = 6
    #: The small block has this many entries for each unit of a row's cost.
    small_block: float = 8
    #: The columns of the middle block.
    middle_block: int = 1024
    #: Either is used only if its columns are on average this many times heavier than the rest.
    standing_out: float = 3
    #: A Hessian that costs this many passes is estimated, and from that many in float32.
    worth_estimating: float = 4
    worth_single: float = 6
    #: A sample of rows may cost this many passes, within these numbers of rows for each column.
    sample_passes: float = 3
    fewest_samples: float = 5
    most_samples: float = 100
    #: A sample of more than this share of the rows saves less than its errors cost. Along a
    #: path the limit is lower, because one matrix of all rows serves a fit's steps and its proof.
    most_sampled: float = 0.5
    most_sampled_on_path: float = 0.25
    #: The passes that a preconditioner for estimates and cheap proofs may cost.
    metric_passes: float = 10
    #: A column of this many times the median squared norm is kept out of the rows' products.
    drowning: float = 1e4
    #: The least penalty with which the span of the rows is inverted, over a row's curvature.
    least_span_penalty: float = 1e-10
    #: A matrix that fails to factorise is damped this much more at each try.
    damping_growth: float = 100
    #: The share of its diagonal that is added to a Hessian whose root is found by QR.
    root_damping: float = 1e-26

    # Collinear columns.
    #: A Gram matrix of unit diagonal is used as it is if its inverse is smaller than this.
    well_conditioned: float = 1e7
    #: The same limit for a Hessian of some rows, once the basis has had to be changed.
    fairly_conditioned: float = 1e11
    #: Otherwise a column with a smaller pivot than this is measured again on the rows.
    least_pivot: float = 1e-5
    #: A result within this many rounding errors of zero is noise, up to this share of a column.
    noise_margin: float = 16
    most_noise: float = 1e-5
    #: A dependent column falls by this factor to rounding level in one step.
    clear_drop: float = 1e6
    #: An entry of a null direction below this is zero. Removing such directions from a step
    #: may change its predictions by the next share.
    negligible_entry: float = 1e-11
    harmless_projection: float = 1e-9

    # The policy.
    #: A phase's pace is that of its last few rounds.
    pace_rounds: int = 3
    #: It is believed from this multiple of what the phase has spent, to that of what all have.
    least_trust: float = 0.5
    most_trust: float = 2
    #: Each decade by which its pace is worse than that adds this share of what it has spent.
    slowness_weight: float = 0.7
    #: No gain at all is counted as so many decades.
    least_gain: float = 1e-4
    #: Where batches were asked for, another phase must be this many times cheaper.
    handicap: float = 4
    #: A phase that costs less than this is taken without pricing the others.
    negligible_cost: float = 5e6
    #: The relative gap that is first assumed of a warm start.
    warm_gap: float = 1e-3
    #: A table of so few values is solved to this many times its rounding error.
    polished_values: int = 4000
    polish: float = 16
    #: A fit ends after this many rounds at that level without a proof.
    patience: int = 8

    # Starting from a sample.
    #: It has this times the root of rows times columns, and at least so many rows for each column.
    start_rows: float = 4
    start_height: float = 50
    #: It is drawn only if that is less than this share of the rows.
    start_share: float = 0.125
    #: Its fit visits at most half of this many times all rows.
    start_passes: float = 10
    #: The memory that a gathered row takes, for each unit of its cost.
    gathered_bytes: int = 32

    # Newton's method.
    #: The tasks of a step, beside its passes.
    newton_tasks: int = 8
    #: The exchanges of a step, beside those of its passes.
    newton_exchanges: int = 1
    #: The expected steps, and those that narrowing a kink adds.
    smooth_steps: float = 6
    narrowing_steps: float = 3
    #: On a sharp kink, they grow once there are more rows than this for each column.
    kinked_share: float = 0.5
    #: How the steps grow with the load of the light columns, where classes may be separable.
    crowded_steps: float = 0.3
    #: The expected share of rows with curvature.
    curved_share: float = 0.5
    #: The expected iterations for each decade with a diagonal, and what a kink multiplies.
    diagonal_iterations: float = 5
    kinked_iterations: float = 8
    #: A first round takes at most this many iterations in a step.
    first_iterations: int = 30
    #: An exact step goes unchecked if this many times its rounding error is within ``tol``.
    foresight_margin: float = 1000
    #: A step is solved until the energy of its residual has shrunk by this factor.
    forcing: float = 0.01
    #: A preconditioner is rebuilt when it costs less than its debt and so many iterations.
    stale_iterations: float = 4
    #: An inner problem is solved to this share of the outer gap.
    inner_share: float = 0.3
    #: A kink is first rounded off over this many typical residuals.
    first_width: float = 2
    #: A round takes up to this many steps to get below the best objective so far.
    uphill_steps: int = 8
    #: A loss is smoothed only if that lowers its curvature by this factor.
    worth_widening: float = 3
    #: The factor by which a width narrows. It grows by the next factor while the number of
    #: curved rows changes by no more than that share.
    narrowing: float = 2
    calm_narrowing: float = 4
    calm_share: float = 0.02
    #: Classes are nearly separable once their objective is that of so many rows for each column.
    #: Their width is then that share of a typical row's squared norm over the penalty.
    separable: float = 1
    widening: float = 0.1
    #: Damping starts here, changes by this factor after a short or long step, and ends there.
    first_damping: float = 1e-3
    damping_step: float = 10
    short_step: float = 0.3
    long_step: float = 0.6
    least_damping: float = 1e-10
    #: For a smooth loss it changes by this factor, down to that.
    smooth_damping_step: float = 30
    least_smooth_damping: float = 1e-24
    #: A cushion, in mean losses of a row, starts here, changes by this factor, and has those ends.
    first_cushion: float = 0.3
    cushion_step: float = 5
    least_cushion: float = 5e-4
    most_cushion: float = 100
    #: A line search ends at this share of its first slope, or after so many trials. Each goes
    #: at most this many times as far as the last.
    level_slope: float = 0.02
    most_trials: int = 30
    extrapolation: float = 8
    #: After so many trials, at least every other one halves the interval that is left.
    free_trials: int = 3
    #: It is on an exponential tail while each of Newton's corrections is this share of the last.
    tail_share: float = 0.8
    #: One exchange tries at most so many lengths, which are this factor apart. That share of
    #: them is shorter than the guess.
    trials_at_once: int = 16
    trial_spacing: float = 1.4
    shorter_trials: float = 0.75

    #: A whole step is taken if it gains this share of what its first slope promises, unless that
    #: share of the slope is left.
    enough_descent: float = 0.25
    steep_share: float = 0.2

    # Quasi-Newton steps.
    #: Their expected cost over that of Newton's, and the passes that one costs.
    quasi_share: float = 0.7
    quasi_passes: float = 2
    #: The steps of a round, and how many are remembered.
    quasi_steps: int = 4
    quasi_memory: int = 15
    #: A preconditioner is rebuilt once steps have cost as much as it does, provided that the
    #: objective has fallen by one part in this many. After a smaller fall they must cost more.
    ageing: float = 30
    #: The gap is taken to be at most this many times the last descent.
    quasi_descents: float = 30
    #: A rebuild keeps the earlier steps if the objective has fallen by less than this share.
    kept_pairs: float = 0.02

    # Joint losses.
    #: The iterations that each decade takes when every class has its own preconditioner.
    coupled_iterations: float = 3
    #: Products with the Hessian then leave out probabilities below this share of its mean diagonal.
    thinning: float = 0.05
    #: The matrices of this many classes take as much memory as a fit of one.
    joint_matrices: float = 2
    #: Steps go on until the penalty alone gives a proof, or their gap is this many times less.
    plain_proof: float = 1e4
    #: The expected steps of the interior-point method, and its first multipliers.
    joint_barrier_steps: float = 30
    first_barrier: float = 1e5
    #: An unpenalised log loss has separated its classes at this share of the lightest weight.
    separated_loss: float = 0.5

    # Newton's method under a penalty with a kink.
    #: The expected steps that a kink of the loss adds, and the overheads that a round may cost.
    proximal_kinked_steps: float = 60
    proximal_round: float = 4
    #: A step is expected to cost this many times what it does without its model.
    proximal_overhead: float = 2
    #: A working set has this many times the free coefficients, but no more than that many times
    #: those that are free or push against their kink.
    set_growth: float = 2.5
    set_margin: float = 1.3
    #: It has at least so many, or as many as have a matrix for that many passes.
    least_set: int = 64
    set_passes: float = 1
    #: With this many rows for each coefficient, it need not grow by steps.
    tall_set: float = 60
    #: Several targets share a matrix of all columns if it costs so many passes for each.
    shared_passes: float = 10
    #: A matrix that costs this many passes is estimated, from so many rows for each coefficient.
    proximal_estimating: float = 4
    proximal_samples: float = 20
    #: For the squared error, a sample is at most this share of the rows.
    quadratic_rate: float = 0.15
    #: An estimate that has proved poor is followed by one of this many times the rows.
    resampling: float = 4
    #: Unless a step gains less than this share of the last, a matrix is rebuilt so many steps
    #: before they have cost as much as it did.
    fast_gain: float = 0.01
    stale_steps: float = 2
    #: An estimate has proved poor if a step gains more than this share of the last.
    slow_gain: float = 0.5
    #: A secant of less than this share of the model's curvature is not learnt from.
    least_secant: float = 1e-3
    #: The damping of a matrix in double and in single precision.
    exact_damping: float = 1e-14
    single_damping: float = 1e-6
    #: Without a penalty, this keeps rounding errors from moving collinear columns far.
    unpenalised_damping: float = 1e-12
    #: A column's squared norm about its mean is taken as at least this share of the whole.
    least_spread: float = 1e-14
    #: A model is minimised to this share of its energy, or to the next if it is the loss itself.
    proximal_forcing: float = 1e-3
    final_forcing: float = 1e-6
    #: A step's gain must be this many times below the aim before dual values are repaired.
    repair_gain: float = 1e8
    #: A step that lowers the objective by less than this share may be idle.
    idle_gain: float = 1e-11
    #: A width narrows by this factor once a step gains less than that share of its gap.
    proximal_narrowing: float = 4
    settled_share: float = 1e-3
    #: The most Newton steps on the support of a model, how many are expected, and their tasks.
    support_rounds: int = 30
    support_solves: float = 4
    support_tasks: float = 2
    #: The most coefficients that one of them drops, and the most sweeps between two.
    most_drops: int = 40
    most_sweeps: int = 100
    #: A stored value's cost in a sweep over columns, and the sweeps first expected of a model.
    sweeping: float = 2.5
    usual_sweeps: float = 15
    #: What each column adds to that, and the share of a dense X that may be copied for sweeps.
    sweep_arithmetic: float = 50
    copied_share: float = 0.12
    #: Later models are expected to need this many times the most sweeps so far.
    sweeps_ahead: float = 1.1
    #: The sweeps that are extrapolated together, and the damping of their system.
    anderson_memory: int = 5
    anderson_damping: float = 1e-12

    # Newton's method on small tables.
    #: A row's arithmetic in a step, the expected steps with a kink, and the most steps.
    small_arithmetic: float = 60
    small_kinked_steps: float = 50
    most_small_steps: int = 300
    #: The most steps on a smooth loss.
    most_smooth_steps: int = 50
    #: Its damping, the factor by which it narrows, and the least relative gap that it seeks.
    small_damping: float = 1e-13
    small_narrowing: float = 6
    small_aim: float = 1e-18
    #: Below this share of a typical residual, a width leaves the dual values to rounding errors.
    least_width: float = 1e-10
    #: It has one try, so it seeks this share of the aim.
    small_share: float = 0.05

    # Weighted batches.
    #: A step's own overhead, a row's arithmetic in it, and a stored value's cost in it.
    step_cost: int = 200
    step_arithmetic: float = 120
    stepping: float = 4
    #: An automatic batch costs this many times the rest of its step, but leaves so many batches.
    batch_balance: float = 2
    fewest_batches: int = 16
    #: Random projections for the norms of rows, and the usual iterations for a batch's.
    probes: int = 4
    usual_iterations: int = 20
    #: A constant that proves too low is raised this far past the proof. None is below that
    #: share of their mean.
    overshoot: float = 1.25
    least_constant: float = 1e-6
    #: A round's arithmetic on each row, and its tasks.
    round_arithmetic: float = 150
    round_tasks: int = 12
    #: The expected rounds for each decade, and the share of the rows in their working sets.
    rounds_per_decade: float = 1
    working_share: float = 0.15
    #: What ascent and a diagonal multiply those rounds by, for each unit of `Design.coupling`.
    ascent_rounds: float = 0.5
    diagonal_rounds: float = 1.5
    #: What a full matrix multiplies them by on a square table.
    crowded_rounds: float = 25
    #: What averaging the models of chunks adds to that, each time their number doubles.
    averaging_rounds: float = 5
    #: The hardness of ascent on a square table, however weak the penalty.
    wide_hardness: float = 30
    #: A round's passes cost this share of its overhead.
    pass_share: float = 0.7
    #: The passes of a round over its working set, and the most in passes over all rows.
    fewest_passes: int = 3
    most_passes: float = 10
    #: With ascent, the light columns limit a dual step this many times more than the heavy.
    light_share: float = 20
    #: With ascent, the mean model takes in at most so many iterates, for this share of the work.
    most_looks: int = 32
    look_share: float = 0.3
    #: With light columns, the dual step seeks to make their dual residual cost this share of the
    #: Fenchel-Young gap. It moves by that power of the mismatch.
    residual_share: float = 0.7
    balancing: float = 0.4
    #: The load that is added to theirs, over the natural step.
    least_load: float = 0.1
    #: A smooth loss's dual step is this times the root of the rows for each column, up to that.
    lag_step: float = 0.5
    longest_lag_step: float = 8
    #: Otherwise it seeks this multiple of how far the dual values moved over the predictions,
    #: and changes by at most that factor in a round.
    travel_ratio: float = 2
    step_change: float = 10
    #: The dual step stays within this factor of the best one so far.
    step_range: float = 30
    #: The share of the dual residual's term that counts towards an estimate of the gap.
    imbalance_share: float = 0.5
    #: Batches move to another phase's point if its gap is this share of theirs.
    worth_adopting: float = 0.3
    #: A working set has this many times the unsettled rows, and so many for each column.
    working_margin: float = 1.5
    rows_per_column: float = 3
    #: From a start with a relative gap g, it has this times √g of the rows, and a dual step of
    #: that many natural ones over this share.
    warm_crossing: float = 3
    warm_step: float = 2
    #: It shrinks by at most this factor in a round, grows by the next after a setback, and
    #: forgets that at the third.
    shrinking: float = 3
    setback: float = 2
    forgetting: float = 0.9
    #: Its batches are kept until its size or the dual step is off by these factors, or until
    #: that share of the gap lies outside it.
    replan_size: float = 1.25
    replan_step: float = 2
    replan_gap: float = 0.1
    #: The share of all rows' curvature that its metric keeps.
    working_floor: float = 1e-3
    #: Quantiles are taken from about this many rows.
    quantile_sample: int = 4096
    #: A fit has diverged at this multiple of its first objective, or at the next if its
    #: constants were estimates.
    diverged: float = 1e3
    suspect: float = 2
    #: The constants of the batches are then multiplied by this.
    retreat: float = 4
    #: A run on given gradients has diverged if one is this many times the largest at the start.
    diverged_gradient: float = 1e6
    #: Variance-reduced steps are this many times the paper's, and gain a decade in so many passes.
    reduced_step: float = 2
    reduced_passes: float = 10

    # The interior-point method.
    #: The expected steps are this times a power of the number of rows. A round has at most so many.
    barrier_steps: float = 6
    barrier_growth: float = 0.15
    most_barrier_steps: int = 150
    #: Its arithmetic on one row in a step, and the tasks of a step beside its passes.
    barrier_arithmetic: float = 600
    barrier_tasks: int = 8
    #: A step goes this share of the way to a bound.
    to_boundary: float = 0.995
    #: Dual values start this many typical values inside their bounds.
    barrier_inset: float = 1.0
    #: The barrier stays above this share of the aim, and a row's above that share of the mean.
    barrier_margin: float = 0.05
    least_barrier: float = 1e-2
    #: The share by which a model is enlarged to clear a hard margin of rounding errors.
    clear_margin: float = 1e-8
    #: The relative smoothing that keeps its systems solvable.
    barrier_smoothing: float = 1e-12
    #: It ends after so many steps that fail to shrink the gap by this factor.
    barrier_patience: int = 12
    barrier_gain: float = 0.9
    #: An inexact solve is refined to this share of its energy, in at most so many iterations.
    barrier_forcing: float = 1e-10
    barrier_refinements: int = 5
    #: Under a penalty with a kink, it takes this many times the free coefficients, is expected to
    #: need so many working sets, and seeks that share of the aim at each try.
    barrier_set: float = 2
    barrier_attempts: float = 3
    barrier_share: float = 1e-2
    #: It tries again while its zeros are unclear, until it seeks less than this share.
    least_barrier_share: float = 1e-9
    #: The rows gathered at a kink: a multiple of the unsettled ones, and of those that may cross.
    kink_margin: float = 1.5
    kink_crossing: float = 1.0
    #: What a value costs to fetch from a worker.
    gathering: float = 150
    #: A table of no greater cost than this is fetched whole.
    fetched_whole: float = 1e5
    #: Of any other, about this times the root of rows times columns are fetched.
    remote_rows: float = 4
    #: Users expect X to stay on the workers. So more than this multiple of that root, or than
    #: this share of the rows, is priced so many times higher.
    most_remote_rows: float = 8
    fetched_share: float = 0.25
    reluctance: float = 4
    #: The expected steps of an attempt, and how many attempts it is expected to take.
    kink_steps: float = 14
    kink_attempts: float = 1.3
    #: An attempt is solved to this share of the aim, since another step costs little.
    kink_share: float = 0.05
    #: The rows grow by this factor after a failure.
    kink_growth: float = 2.5
    #: An attempt is put off if it needs this many times the rows that were priced.
    kink_surprise: float = 1.6

    # Proofs.
    #: How often dual values are repaired in one proof.
    proof_attempts: int = 4
    #: The share of the allowed gap that pays for directions in which no row can move.
    flat_share: float = 0.02
    #: Mobilities are cut to this share of their mean if rounding hides the least of them.
    mobility_cut: float = 1e-4
    #: A factor's rounding error is taken this many times, and may be at most that share of it.
    rounding_margin: float = 2
    most_doubt: float = 0.5
    #: Without a penalty or room for a full matrix, the curvature assumed of any direction,
    #: over the diagonal's. docs/guide.md states this assumption.
    assumed_curvature: float = 1e-14
    #: Feasible dual values are sought in so many steps, each solved to that share of its energy
    #: with this damping, unless one has that many times the energy of the last.
    repairs: int = 12
    repair_forcing: float = 1e-6
    repair_damping: float = 1e-13
    repair_setback: float = 1e3
    #: They also end once a bound is below this share of the objective, and changes by less.
    settled_bound: float = 0.01
    #: After so many of them, that share of the allowed gap pays for dropping the least dual values.
    plain_repairs: int = 2
    dropped_share: float = 0.05
    #: A sum over n rows may be wrong by this times n rounding errors, as equal terms err alike.
    summing_error: float = 0.05
    #: Such errors are forgiven only if that cuts a bound to this share, as it needs a basis.
    worth_forgiving: float = 0.5
    #: What balancing the intercept may multiply a dual residual's cost by.
    balancing_margin: float = 2
    #: In that balance, classes that meet less than this share of the most do not meet.
    balancing_rank: float = 1e-15
    #: A cheap bound within this many times the allowed gap is taken to be near the true gap.
    near_miss: float = 30
    #: A failed proof lowers its phase's aim by at most this factor, and later ones by up to that.
    first_caution: float = 0.4
    steepest_caution: float = 1e-4
    #: A fit that gives up tries so many proofs, each allowing this many times the last gap.
    last_proofs: int = 3
    last_slack: float = 8
    #: Objectives within this many rounding errors are a tie.
    tie: float = 32
    #: Residuals below this share of the targets are an exact fit, or below the next one
    #: without a full matrix. They are never above that share of the targets less their centre.
    exact_fit: float = 1e-11
    coarsest_exact_fit: float = 1e-6

    # Streams.
    #: A summary is a whole matrix up to this many dense or sparse columns and numbers in all.
    widest_dense_summary: int = 2048
    widest_sparse_summary: int = 512
    largest_summary: int = 2**23
    #: The same limit after ``fit``, which should not pay much for a stream that may never come.
    largest_fit_summary: int = 2**18
    #: A whole matrix needs dense copies of the rows, made this many values at a time.
    largest_copy: int = 2**23
    #: Directions that nothing has decided yet are held by this share of the chunk's curvature.
    stream_floor: float = 1e-11
    #: An error left in one chunk is never made good, so each is solved to this share of ``tol``.
    stream_tol: float = 0.1
    #: Under a joint loss, each step is solved to this share of its residual, and so many share
    #: a preconditioner.
    stream_forcing: float = 0.03
    stream_rebuild: int = 4
    #: Sweeps of dual ascent over a chunk before it goes to the loop.
    stream_sweeps: int = 60
    #: Half the width over which a classifier's kink is spread, in units of the margin, and how
    #: many times a score's own uncertainty is added to it.
    margin_width: float = 0.4
    margin_doubt: float = 1.0
    #: This share of a kink is spread that many times as wide.
    far_share: float = 0.2
    far_width: float = 3
    #: The width of a kink follows the residuals of about this many of the latest rows.
    recent_rows: float = 50

    # Classes without an optimum.
    #: Some rows are separable if a fit to this share of ``tol`` moves a score by that much,
    #: and by the next share of its size besides.
    growth_tol: float = 1e-3
    growing_score: float = 2
    growing_share: float = 0.1

    # Paths.
    #: The gap at the last value's model is taken to be this share of the change of its objective,
    #: but at most that many times what the last fit gained, and at least so many times ``tol``.
    followed_gain: float = 0.5
    gain_growth: float = 3
    least_followed: float = 3
    #: Where that relative gap is below this, the last value's preconditioner is kept.
    slight_change: float = 1e-4
    #: The passes that a warm fit of the squared error is expected to take.
    path_passes: float = 15
    #: A fit to moments gets this share of ``tol``. The rest is for their rounding errors.
    compressed_tol: float = 0.5
    #: The most groups of rows whose moments are kept for the folds to share.
    most_cells: int = 256
    #: An automatic grid has so many values for each power of ten, without and with an L1 penalty.
    l2_density: float = 3
    l1_density: float = 10
    fewest_values: int = 20
    most_values: int = 50
    #: An L2 grid starts at this many times the trace of the Hessian.
    strongest_l2: float = 10
    #: An L1 grid starts this much above the least penalty that empties the model.
    empty_margin: float = 1e-9
    #: Where a kink hides that penalty, a bound on it is halved at most so often.
    most_halvings: int = 10
    #: A grid ends at this share of the penalty that the shortest useful column begins to feel.
    weakest_share: float = 1e-3
    #: The data supports one column for so many rows, but that many columns at least.
    rows_per_useful_column: float = 10
    fewest_useful_columns: int = 100
    #: A score rises if it gains this share of itself, and that many standard errors of the gain.
    least_rise: float = 1e-4
    rise_errors: float = 1.5
    #: A rise that slows down matters if it has this many standard errors of the score to come.
    coming_errors: float = 0.1

    # Flat models.
    #: A model is flat if it gains less than this share on the best constant's objective.
    flat_gain: float = 0.01
    #: The share of ``tol`` to which a flat hinge is solved, and the share that ranking may use.
    flat_tol: float = 0.01
    ranking_tol: float = 0.8
    #: A regression's units are suspect if y in its own units would be penalised this much less.
    suspect_units: float = 0.1
    #: The penalty shapes a model if it is this share of the model's gain on a constant.
    shaping: float = 0.2
    #: A weaker penalty is advised if it gains this share of the constant's objective, and this
    #: many times what the given one does.
    worth_advice: float = 0.05
    times_the_gain: float = 2.0
    #: The tolerance of fits that only inform a decision or a ranking.
    advice_tol: float = 1e-4

    # ``epsilon="auto"``.
    #: The search ends when the threshold moves by less than this share, or after so many fits.
    threshold_settled: float = 1e-3
    threshold_fits: int = 30
    #: The tolerance of those fits.
    threshold_tol: float = 1e-8
    #: Where most rows are fitted exactly, the threshold stops at this share of the first one.
    least_threshold: float = 1e-6
    #: With fewer rows than this for each coefficient, residuals say little about the noise.
    rows_per_coefficient: int = 3


TUNING = Tuning()
