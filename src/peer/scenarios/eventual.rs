//! Handing over an eventual range that comes back meanwhile.

use super::*;

fn is_confirmation_for_1(to: PeerId, message: &Message) -> bool {
    to == PeerId(1)
        && matches!(message, Message::Eventual(EventualMessage::Receipt(_, it)) if format!("{it:?}") == "Held")
}

#[test]
fn a_confirmation_is_void_once_the_range_has_come_back() {
    let mut stage = Stage::doing(&["refExchange"], "0{A1} 0{A1}");
    let range = stage.peers[0].card().ranges.clone();
    stage.invite(1, 2);
    stage.delays = is_confirmation_for_1;
    stage.assign(1, &[]);
    assert_eq!(stage.delayed.len(), 1);
    stage.assign(1, &range);
    assert_eq!(stage.assign(2, &[]), "1:0{A1} 2:-{}");
    stage.assign(1, &[]);
    assert_eq!(stage.deliver_delayed(), "1:-{A1} 2:-{}");
}

#[test]
fn a_range_that_came_back_while_its_new_owners_were_sought_is_not_offered() {
    let mut stage = Stage::doing(&["refExchange"], "0{A1} 0{A1}");
    let range = stage.peers[0].card().ranges.clone();
    stage.delays = is_confirmation_for_1;
    stage.assign(1, &[]);
    stage.assign(1, &range);
    stage.acquaint(1, 2);
    stage.acquaint(2, 1);
    stage.assign(1, &range);
    let new_owner = stage.peer(2).card().clone();
    stage.peer(1).seam().take_holders(vec![new_owner]);
    stage.deliver_from(1);
    stage.assign(2, &range);
    assert_eq!(stage.assign(2, &[]), "1:0{A1} 2:-{}");
    stage.assign(1, &[]);
    assert_eq!(stage.deliver_delayed(), "1:-{A1} 2:-{}");
}
