//! The mean of independent trials, and how far to trust it.

/// Collect trials into one. A figure that was counted once is a mean of one trial.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Mean {
    pub value: f64,
    pub trials: u32,
    /// The sum of the squared deviations from `value`.
    squares: f64,
}

impl Mean {
    /// The mean of each figure, where every trial gives the same figures in the same order.
    pub fn of_each<T: IntoIterator<Item = f64>>(trials: impl IntoIterator<Item = T>) -> Vec<Self> {
        let mut means = Vec::new();
        for figures in trials {
            for (nth, figure) in figures.into_iter().enumerate() {
                if nth == means.len() {
                    means.push(Self::default());
                }
                means[nth].add(figure);
            }
        }
        means
    }

    /// Welford's method, which needs no list of the trials.
    fn add(&mut self, trial: f64) {
        let deviation = trial - self.value;
        self.trials += 1;
        self.value += deviation / f64::from(self.trials);
        self.squares += deviation * (trial - self.value);
    }

    /// None for one trial, which shows no spread.
    pub fn standard_error(self) -> Option<f64> {
        let trials = f64::from(self.trials);
        (self.trials > 1).then(|| (self.squares / (trials - 1.0) / trials).sqrt())
    }
}

impl FromIterator<f64> for Mean {
    fn from_iter<T: IntoIterator<Item = f64>>(trials: T) -> Self {
        let mut mean = Self::default();
        trials.into_iter().for_each(|trial| mean.add(trial));
        mean
    }
}

impl From<f64> for Mean {
    fn from(value: f64) -> Self {
        Self {
            value,
            trials: 1,
            squares: 0.0,
        }
    }
}
