//! A read at the replica that answers it.

use super::context::Context;
use crate::key::Range;
use crate::peer::data::{self, Found, Lookup, Operation, Outcome, Reach, Retime, Retimed};
use crate::peer::io::Errand;
use crate::peer::ranges::holdings::ReplicaState;
use crate::routing::PeerId;
use crate::store::{Date, Entry, NEVER, Read, Record};

pub(super) fn serve(cx: &mut Context, lookup: Lookup) {
    let (key, store, date) = (lookup.operation.key(), cx.data.store(), cx.likely_date());
    let is_of_one_key = !matches!(lookup.operation, Operation::Count { .. } | Operation::Scan { .. });
    let is_unknown =
        cx.mode.state_at(cx.holdings, key) == Some(ReplicaState::Lost) && store.head(key).is_none();
    let found = match &lookup.operation {
        _ if is_of_one_key
            && is_unknown
            && let Some(lost) = cx.holdings.lost().around(key) =>
        {
            Read::Done(Found::from(Outcome::lost(lost)))
        }
        Operation::Retime(retime) => return change_deadline(cx, (**retime).clone(), lookup),
        other => Reach { served: cx.holdings.serving().around(key), lost: cx.holdings.lost() }
            .find(store, other, date),
    };
    let answer = answerer(cx, &lookup);
    cx.data.note_read(cx.io, cx.members.card(), &lookup);
    cx.data.send_after(Errand::Read, found, answer);
}

/// What makes the answer to `lookup` of what was found.
fn answerer(cx: &Context, lookup: &Lookup) -> impl FnOnce(Found) -> Option<(PeerId, data::Message)> + use<> {
    let (sender, owners) = (lookup.sender(), cx.owners_for(lookup.sender(), lookup.operation.key()));
    // By our own clock alone, nothing has expired.
    let date = cx.date().unwrap_or(0);
    move |Found { outcome, passed }| (passed <= date).then(|| sender.reply(outcome, owners))
}

/// Makes a revision of the record, which then goes the way of a write.
fn change_deadline(cx: &mut Context, retime: Retime, lookup: Lookup) {
    let (own, date, answer) = (cx.id, cx.likely_date(), answerer(cx, &lookup));
    let (record, legacy) =
        (cx.data.store().fetch(&retime.key), cx.mode.legacy.cut_to(&Range::only(&retime.key)));
    cx.data.send_after(Errand::Read, record, move |record| {
        match revise(retime.clone(), record.map(|record| legacy.for_others(&retime.key, record)), date) {
            Ok(operation) => Some((own, data::Message::Lookup(Lookup { operation, ..lookup }.rerouted()))),
            Err(found) => answer(found),
        }
    });
}

/// Or else the answer, if there is nothing to write.
fn revise(retime: Retime, record: Option<Record>, date: Date) -> Result<Operation, Found> {
    let Retime { key, deadline, stamp, insist, wants_value } = retime;
    // An earlier attempt may have made it expire, and may not have reached the others.
    let is_repeat =
        record.as_ref().is_some_and(|record| record.stamp < stamp && record.changed_at() == stamp);
    let record = match record {
        Some(record) if is_repeat || record.is_alive_on(date) => record,
        gone => return Err(Found::of(gone, date, |_| Outcome::Retimed(Retimed::default()))),
    };
    let outcome = Outcome::Retimed(Retimed {
        existed: true,
        had_deadline: is_repeat || record.deadline() != NEVER,
        value: record.value.clone().filter(|_| wants_value),
    });
    if record.changed_at() > stamp && !insist {
        return Err(Outcome::Superseded(record.changed_at()).into());
    } else if deadline == NEVER && record.lifetime.is_none() {
        return Err(outcome.into());
    }
    // A later change stands for this one, so it must be made as safe.
    let record = if record.changed_at() < stamp { record.revised(stamp, deadline) } else { record };
    Ok(Operation::Revise { entry: Entry { key, record }, insist, outcome: Box::new(outcome) })
}
