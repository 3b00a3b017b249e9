//! The size of one step of a scaled integer, as an exact decimal.

use num_traits::ToPrimitive;
use rust_decimal::{Decimal, RoundingStrategy};

/// `mantissa` × 10^-`decimals`, always above zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Scale {
    mantissa: u32,
    decimals: u8,
}

impl Scale {
    pub const ONE: Self = Self { mantissa: 1, decimals: 0 };

    /// Takes a positive step of at most nine digits and twelve decimals.
    pub fn new(step: Decimal) -> Option<Self> {
        let step = step.normalize();
        let mantissa = u32::try_from(step.mantissa()).ok()?;
        ((1..=1_000_000_000).contains(&mantissa) && step.scale() <= 12)
            .then_some(Self { mantissa, decimals: step.scale() as u8 })
    }

    pub fn step(self) -> Decimal {
        self.value(1)
    }

    /// The exact value of so many steps. 63 bits times 30 always fit a `Decimal`'s 96.
    pub fn value(self, steps: i64) -> Decimal {
        Decimal::from_i128_with_scale(self.digits(steps), self.decimals.into())
    }

    pub fn to_f64(self, steps: i64) -> f64 {
        self.digits(steps) as f64 / 10f64.powi(self.decimals.into())
    }

    /// The nearest number of steps; a tie goes away from zero.
    pub fn steps(self, value: Decimal) -> Option<i64> {
        let steps = value.checked_div(self.step())?;
        steps.round_dp_with_strategy(0, RoundingStrategy::MidpointAwayFromZero).to_i64()
    }

    /// Appends the value with as many decimals as the step has: 240 at 0.1 is `24.0`.
    #[inline(always)]
    pub fn write(self, steps: i64, out: &mut Vec<u8>) {
        let mut buffer = itoa::Buffer::new();
        let digits = match steps.unsigned_abs().checked_mul(self.mantissa.into()) {
            Some(small) => buffer.format(small),
            None => buffer.format(self.digits(steps).unsigned_abs()),
        };
        if steps < 0 {
            out.push(b'-');
        }
        let decimals = usize::from(self.decimals);
        if decimals == 0 {
            return out.extend_from_slice(digits.as_bytes());
        }
        let (whole, fraction) = digits.as_bytes().split_at(digits.len().saturating_sub(decimals));
        out.extend_from_slice(if whole.is_empty() { b"0" } else { whole });
        out.push(b'.');
        out.resize(out.len() + decimals - fraction.len(), b'0');
        out.extend_from_slice(fraction);
    }

    fn digits(self, steps: i64) -> i128 {
        i128::from(steps) * i128::from(self.mantissa)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn scale(text: &str) -> Scale {
        Scale::new(text.parse().unwrap()).unwrap()
    }

    #[test]
    fn values_print_as_exact_decimals() {
        for (step, steps, printed) in [
            ("0.1", 231, "23.1"),
            ("0.1", 240, "24.0"),
            ("0.1", -5, "-0.5"),
            ("0.001", 7, "0.007"),
            ("0.25", 3, "0.75"),
            ("10", -4, "-40"),
            ("0.1", 0, "0.0"),
            ("1000", i64::MIN, "-9223372036854775808000"),
        ] {
            let mut out = Vec::new();
            scale(step).write(steps, &mut out);
            assert_eq!(String::from_utf8(out).unwrap(), printed);
        }
    }

    #[test]
    fn values_round_to_the_nearest_step() {
        for (value, steps) in [("5.1", 51), ("22.54", 225), ("22.55", 226), ("-0.05", -1)] {
            assert_eq!(scale("0.1").steps(value.parse().unwrap()), Some(steps));
        }
        assert_eq!(scale("0.1").steps(Decimal::MAX), None);
    }
}
