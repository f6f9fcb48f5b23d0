//! What each action needs, for a trace to say where it does not apply. Actions on a range give their own reasons.

use crate::rules::Catalog;

const NEEDS: &[(&str, &str)] = &[
    ("refExchange", "one of the two to have a reference"),
    (
        "forwarding",
        "ranges that do not overlap, a nearer peer that `q` knows, and fewer than `max_forwards` invitations so far",
    ),
    (
        "keepLooking",
        "`p` not to be busy, another peer that `q` knows, and fewer than `max_forwards` invitations so far",
    ),
    ("balDataExchange", "two peers with the same range and different keys, of which neither is busy"),
    ("repairCopies", "a stretch that both serve, and in which their keys differ"),
    ("join", "one peer that owns nothing and is staying, and one that owns one range"),
    ("depart", "`p` to be leaving, and its group to have another member"),
    ("rest", "nothing"),
    ("sendSpare", "ranges that do not overlap, and more members than `replicas` in `p`'s group"),
    ("recruitSpare", "ranges that do not overlap, and more members than `replicas` in `q`'s group"),
    (
        "swapMembers",
        "`p`'s group to be the smaller on average, and to have a member `like` times as large as `q`'s smallest",
    ),
    ("balSplit", "two peers with the same path"),
    ("unbalSplit", "one path to be a prefix of the other"),
    ("adoptPath", "one path to be a prefix of the other"),
    ("unbalDataExchange", "one path to be a prefix of the other, and neither peer to be busy"),
    ("retractPath", "paths that are siblings"),
    (
        "handOverPath",
        "`p` to be the last on its path and leaving, and `q`'s path to be able to do without `q`",
    ),
    ("coverPath", "a dead subtree beside `p`'s path, or a spare replica"),
    ("collectStatistics", "two paths of which neither is a prefix of the other, unless they are the same"),
    ("probeLevel", "`p` to have a path of at least one bit"),
    ("countProbe", "a probe that is still open, and paths of which neither is a prefix of the other"),
    (
        "chooseMigration",
        "a level that is `zeta` times fuller on `p`'s side, luck in the draw, and a reference to the other side",
    ),
    (
        "chooseAmongLevels",
        "a level that is `zeta` times fuller on `p`'s side, luck in the draw, and a reference to the other side",
    ),
    ("migrate", "paths that do not overlap, and more members than `replicas` in `p`'s group"),
    ("split", "a group of twice `replicas`, and a range that can be divided"),
    ("shift", "adjacent ranges, and a boundary that leaves `q` less full than `p` was"),
    ("merge", "adjacent ranges"),
    (
        "relocate",
        "`q` and a neighbour of it to be whole groups apart from `p`'s, and `p`'s range to have two keys",
    ),
    ("trim", "ranges that overlap, and some of `p`'s to lie outside `q`'s"),
    ("adoptRange", "ranges that overlap and are not the same"),
    ("takeOver", "the gap to be just above `p`'s range, or at the start of the key space"),
    ("seekSuccessor", "`p` not to be busy, and a range whose next owners it does not all know"),
    ("placeCopies", "neither peer to be busy, and a copy to be missing or needless"),
    ("seekFirstOwner", "a copy whose first owner `p` does not know"),
    ("closeGap", "the gap to be just above a range of `p`'s, or at the start of the key space"),
    ("giveWay", "a range of `q`'s that starts inside one of `p`'s"),
    ("handOver", "a range of `q`'s beside one of `p`'s"),
    ("meetNeighbour", "a neighbour that `p` knows"),
    ("seekStart", "an address that `p` has not yet made a boundary, and `p` to be staying"),
    ("claimStart", "`q` to own the address, and no range to start there"),
    ("seekAddress", "an address of `p`'s at which none of its ranges starts"),
    ("claimAddress", "`q` to own the address, and `p` to be staying"),
    ("seekPredecessor", "a range of `p`'s that starts at none of its addresses"),
    ("cede", "a range of `p`'s that starts at none of its addresses, and `q` to own what is before it"),
    ("surveySlots", "`p` to be staying, and not to have asked in the last half round"),
    ("rankByInterval", "the last answer of a survey, and a best slot that `p` does not occupy"),
    ("rankByAddress", "the last answer of a survey, and a best slot that `p` does not occupy"),
    ("claimLargest", "`p` to have no slot, and the interval not to have shrunk since the survey"),
    ("claimShortest", "the slot to be `p`'s, and better than the one that it occupies"),
    ("seekHeir", "a range that `p` has at a slot which it has left"),
    ("vacate", "a range that `p` has at a slot which it has left, and `q` to own what is before it"),
    ("rememberSlot", "the visit to be for a slot of `q`'s, and `p` to have room to remember it"),
    ("offerSlot", "a slot in `p`'s range that is better than the one that its peer occupies"),
    ("takeOffer", "a note that names an address"),
    ("moveItems", "`q` to be light and staying, and a run of items that fits"),
    ("moveBoundary", "`q` to be light, staying and just below `p`, and a boundary that helps"),
    ("moveNode", "`q` to be new, or else light and staying with a known successor other than `p`"),
    ("meetLighter", "a note that names a peer"),
    ("pollDirectories", "nothing"),
    ("callEmergency", "nothing"),
    ("answerNote", "a note that calls for an answer, or a schedule"),
    ("balanceDirectory", "a directory at `p` whose period has ended, and that has reports"),
    ("clearDirectory", "a directory at `p` whose period has ended, and that has reports"),
    ("askTarget", "a scheduled transfer"),
    ("transferServers", "a server that is scheduled for `q`, and fits there"),
    ("shedServer", "`p` to be over the threshold, and a server that leaves `q` under it"),
    ("enrol", "the record not to show `level` vnodes for `p`"),
    ("amendRecord", "`p` to be the registrar, and a request that changes the record"),
    ("compareRecords", "nothing"),
    ("readNote", "a request, or a record or version other than `p`'s"),
    (
        "seekAssignee",
        "a record, and a partition of `p`'s that it gives to another or that is not cut at its bounds",
    ),
    ("movePartitions", "a record that gives `q` a partition of `p`'s, and `q` to be staying"),
    (
        "tendBuckets",
        "`p` not to be busy or to have just asked, and a bucket that needs a neighbour or a free bucket",
    ),
    ("regroup", "adjacent buckets of the two whose groups are not whole, and the step to be `p`'s"),
    ("listFree", "`q` to have a free bucket"),
    ("enlist", "a full bucket of `p`'s that can be divided, and a free one of `q`'s"),
    ("resize", "a group led by `p` whose threshold does not suit `average`"),
];

pub(super) fn register(catalog: &mut Catalog) {
    for action in catalog.actions_mut() {
        if let Some((_, need)) = NEEDS.iter().find(|(name, _)| *name == action.name) {
            action.needs(need);
        }
    }
}

#[test]
fn every_action_says_what_it_needs() {
    let mut catalog = Catalog::standard();
    let silent = catalog.actions_mut().filter(|action| action.need.is_none() && !action.is_on_a_range());
    assert_eq!(Vec::from_iter(silent.map(|action| action.name.clone())), [""; 0]);
    assert_eq!(catalog.actions_mut().filter(|action| action.need.is_some()).count(), NEEDS.len());
}
