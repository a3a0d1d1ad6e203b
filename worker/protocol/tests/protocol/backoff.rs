use std::time::Duration;

use lockstep_protocol::Backoff;

#[test]
fn delays_double_up_to_the_longest_until_they_are_reset() {
    let mut backoff = Backoff::new(Duration::from_millis(100), Duration::from_millis(500));
    assert_eq!([(); 5].map(|()| backoff.next_delay().as_millis()), [100, 200, 400, 500, 500]);
    assert_eq!([0.0, 1.0].map(|random| backoff.next_delay_with_jitter(random).as_millis()), [250, 500]);
    backoff.reset();
    assert_eq!(backoff.next_delay().as_millis(), 100);
}
