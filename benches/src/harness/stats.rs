//! Means and percentiles.

/// At least one sample, in ascending order.
pub struct Distribution(Vec<f64>);

impl Distribution {
    pub fn new(mut samples: Vec<f64>) -> Self {
        assert!(!samples.is_empty(), "nothing was measured");
        samples.sort_unstable_by(f64::total_cmp);
        Self(samples)
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }

    pub fn mean(&self) -> f64 {
        self.0.iter().sum::<f64>() / self.count() as f64
    }

    pub fn median(&self) -> f64 {
        self.percentile(50.0)
    }

    /// Interpolates, so that the median of two runs is not simply the better or the worse one.
    pub fn percentile(&self, percent: f64) -> f64 {
        let rank = percent / 100.0 * (self.count() - 1) as f64;
        let (low, high) = (self.0[rank.floor() as usize], self.0[rank.ceil() as usize]);
        low + (high - low) * rank.fract()
    }
}
