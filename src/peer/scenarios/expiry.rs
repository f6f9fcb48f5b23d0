//! Deadlines that are changed as they come.

use std::time::Duration;

use super::*;

#[test]
fn a_read_waits_for_a_change_of_deadline_that_is_still_on_its_way() {
    let (mut stage, key) = (trio(), Key::from([0]));
    stage.ask(
        1,
        Request::PutExpiring(key.clone(), "v".into(), Expiry::After(Duration::from_micros(ROUND / 4))),
    );
    stage.pass(1, &[1, 2, 3]);
    stage.delays = |_, message| matches!(message, Message::Revise(..));
    stage.ask(1, Request::Retime { key: key.clone(), expiry: Expiry::Never, wants_value: false });
    stage.pass(2, &[1, 2, 3]);
    stage.ask(2, Request::Get(key));
    assert_eq!(stage.answers.len(), 1);
    stage.let_delayed_through();
    stage.pass(2, &[1, 2, 3]);
    assert_eq!(stage.answers[2], Ok(Answer::Value { value: Some("v".into()), hops: 0 }));
}
