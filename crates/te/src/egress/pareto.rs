//! Selection by non-dominated sorting and crowding distance (the paper's section 2.3.1).

/// The indices of at most `count` of `points`, in which lower is better: whole fronts while they fit, then the least
/// crowded points of the next. Of points that are equally crowded, the earlier is taken.
pub(super) fn select<const N: usize>(points: &[[f64; N]], count: usize) -> Vec<usize> {
    let mut left: Vec<usize> = (0..points.len()).collect();
    let mut chosen = Vec::new();
    while chosen.len() < count && !left.is_empty() {
        let (front, rest): (Vec<usize>, Vec<usize>) =
            left.iter().partition(|&&point| !left.iter().any(|&other| dominates(&points[other], &points[point])));
        let mut ranked: Vec<(usize, f64)> = front.iter().copied().zip(crowding(points, &front)).collect();
        ranked.sort_by(|a, b| b.1.total_cmp(&a.1));
        chosen.extend(ranked.iter().take(count - chosen.len()).map(|&(point, _)| point));
        left = rest;
    }
    chosen
}

fn dominates<const N: usize>(a: &[f64; N], b: &[f64; N]) -> bool {
    a.iter().zip(b).all(|(a, b)| a <= b) && a != b
}

/// The paper's equation 3, summed over the objectives in which the front varies.
fn crowding<const N: usize>(points: &[[f64; N]], front: &[usize]) -> Vec<f64> {
    let mut distances = vec![0.0; front.len()];
    let values = |objective: usize| front.iter().map(|&point| points[point][objective]).zip(0..).collect();
    for mut order in (0..N).map::<Vec<(f64, usize)>, _>(values) {
        order.sort_by(|a, b| a.0.total_cmp(&b.0));
        let [(least, first), .., (most, last)] = order[..] else { continue };
        if most > least {
            (distances[first], distances[last]) = (f64::INFINITY, f64::INFINITY);
            for trio in order.windows(3) {
                distances[trio[1].1] += (trio[2].0 - trio[0].0) / (most - least);
            }
        }
    }
    distances
}

#[cfg(test)]
mod tests {
    use super::select;

    #[test]
    fn takes_the_ends_of_a_front_then_its_lonely_points_then_the_next_front() {
        let points = [[5.0, 6.0], [0.0, 10.0], [1.0, 9.0], [1.1, 8.9], [5.0, 5.0], [10.0, 0.0], [9.0, 9.0]];
        assert_eq!(select(&points, 3), [1, 5, 4]);
        assert_eq!(select(&points, 9), [1, 5, 4, 3, 2, 0, 6]);
    }
}
