//! Raising a shard's floors of outcomes towards those that the meta leader has ordered.

use std::sync::Arc;
use std::time::Duration;

use troth_engine::shard::{Command, Floors};

use crate::Node;
use crate::replica::{Core, Replica};

/// It takes a log entry, so it is done only this often.
pub(super) const INTERVAL: Duration = Duration::from_secs(30);
/// When an old transaction ends, the floor that it held back must not leap over its outcome. At
/// twice the speed of time, the ten minutes below it last five.
const STEP: Duration = Duration::from_secs(60);
const PATIENCE: Duration = Duration::from_secs(1);

pub(super) fn raise(node: &Node, replica: Arc<Replica>, ordered: Floors) {
    let due = {
        let Core { shard, leadership, .. } = &*replica.core.lock();
        leadership.as_ref().and_then(|it| {
            Some((it.term, next_step(shard.state().floors, ordered, it.began.elapsed())?))
        })
    };
    if let Some((term, raised)) = due.filter(|_| replica.is_in_touch()) {
        let raise = Command::RaiseFloors(raised);
        node.life.spawn(async move { drop(replica.propose(term, raise, PATIENCE).await) });
    }
}

/// A new leader takes none, since the one before it may just have.
fn next_step(floors: Floors, ordered: Floors, time_in_office: Duration) -> Option<Floors> {
    let raised = Floors { admit: ordered.admit.min(floors.admit.plus(STEP)), ..ordered };
    let is_higher = raised.admit > floors.admit || raised.forget > floors.forget;
    (is_higher && time_in_office >= INTERVAL).then_some(raised)
}

#[cfg(test)]
mod tests {
    use troth_engine::Timestamp;

    use super::*;

    #[test]
    fn floors_rise_at_most_twice_as_fast_as_time_however_often_leaders_change() {
        let ordered = Floors { admit: Timestamp::NEWEST, forget: Timestamp::ZERO };
        let risen_in_ten_minutes = |terms_last: Duration| {
            let terms = 600 / terms_last.as_secs();
            let step = |floors, _| next_step(floors, ordered, terms_last).unwrap_or(floors);
            Duration::from_nanos((0..terms).fold(Floors::default(), step).admit.0).as_secs()
        };
        let terms = [1, 10, 29, 30, 60].map(Duration::from_secs);
        assert_eq!(terms.map(risen_in_ten_minutes), [0, 0, 0, 1_200, 600]);
    }
}
