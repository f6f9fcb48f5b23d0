//! P-Grid's actions, one at a time.

use super::*;

#[test]
fn section_3_six_peers_reach_the_papers_final_state() {
    // The three balanced splits toss a coin for the sides. This seed tosses as the paper does.
    const SEED: u64 = 19;
    let rules = Rules::built_in("pgrid-eager").unwrap().set("delta_max", 1).unwrap();
    let mut stage = Stage::new(&rules, SEED, "{A1,B1} {B1,C1} {A2,B2} {B2,C2} {A1,C1} {A2,C2}");
    let script = [
        (2, 1, "1:0{A1} 2:1{B1,C1} 3:{A2,B2} 4:{B2,C2} 5:{A1,C1} 6:{A2,C2}"),
        (4, 3, "1:0{A1} 2:1{B1,C1} 3:0{A2} 4:1{B2,C2} 5:{A1,C1} 6:{A2,C2}"),
        (5, 2, "1:0{A1} 2:1{B1,C1} 3:0{A2} 4:1{B2,C2} 5:0{A1} 6:{A2,C2}"),
        (6, 5, "1:0{A1} 2:1{B1,C1} 3:0{A2} 4:1{B2,C2} 5:0{A1,A2} 6:1{C2}"),
        (3, 1, "1:0{A1,A2} 2:1{B1,C1} 3:0{A1,A2} 4:1{B2,C2} 5:0{A1,A2} 6:1{C2}"),
        (2, 4, "1:0{A1,A2} 2:10{B1,B2} 3:0{A1,A2} 4:11{C1,C2} 5:0{A1,A2} 6:1{C2}"),
        (6, 2, "1:0{A1,A2} 2:10{B1,B2} 3:0{A1,A2} 4:11{C1,C2} 5:0{A1,A2} 6:11{C2}"),
        (6, 4, "1:0{A1,A2} 2:10{B1,B2} 3:0{A1,A2} 4:11{C1,C2} 5:0{A1,A2} 6:11{C1,C2}"),
    ];
    for (guest, host, state) in script {
        assert_eq!(stage.invite(guest, host), state, "after {guest} invites {host}");
    }
}

#[test]
fn bal_split_extends_equal_paths_and_swaps_the_halves() {
    let mut stage = Stage::doing(&["balSplit"], "1{B1,C1} 1{B2,C2} 0{A1}");
    assert_eq!(stage.invite(1, 3), "1:1{B1,C1} 2:1{B2,C2} 3:0{A1}");
    assert_eq!(stage.invite(1, 2), "1:11{C1,C2} 2:10{B1,B2} 3:0{A1}");
    assert_eq!((stage.references(1), stage.references(2)), (vec![3, 2], vec![1]));
}

#[test]
fn unbal_split_takes_the_other_side_whoever_invites() {
    for (guest, host) in [(1, 2), (2, 1)] {
        let mut stage = Stage::doing(&["unbalSplit"], "1{B1,C1} 10{B2}");
        assert_eq!(stage.invite(guest, host), "1:11{C1} 2:10{B1,B2}");
    }
}

#[test]
fn adopt_path_follows_the_longer_path_and_keeps_keys_that_have_nowhere_to_go() {
    assert_eq!(Stage::doing(&["adoptPath"], "1{B1,C1} 10{B2}").invite(1, 2), "1:10{B1,C1} 2:10{B2}");
}

#[test]
fn bal_data_exchange_needs_equal_paths() {
    let mut stage = Stage::doing(&["balDataExchange"], "1{B1} 1{C1} 10{B2}");
    assert_eq!(stage.invite(1, 3), "1:1{B1} 2:1{C1} 3:10{B2}");
    assert_eq!(stage.invite(1, 2), "1:1{B1,C1} 2:1{B1,C1} 3:10{B2}");
}

#[test]
fn unbal_data_exchange_sends_keys_down_whoever_invites() {
    for (guest, host) in [(1, 2), (2, 1)] {
        let mut stage = Stage::doing(&["unbalDataExchange"], "1{B1,C1} 10{B2}");
        assert_eq!(stage.invite(guest, host), "1:1{B1,C1} 2:10{B1,B2}");
    }
}

#[test]
fn ref_exchange_passes_on_what_each_knows() {
    for (action, learnt) in [("refExchange", vec![2, 3]), ("balDataExchange", vec![2])] {
        let mut stage = Stage::doing(&[action], "00{} 01{} 1{}");
        stage.invite(2, 3);
        stage.invite(1, 2);
        assert_eq!(stage.references(1), learnt, "{action}");
    }
}

#[test]
fn forwarding_leads_to_a_peer_with_the_same_path() {
    let mut stage = Stage::doing(&["balDataExchange", "forwarding"], "1{B1} 0{} 1{C1}");
    stage.invite(3, 2);
    assert_eq!(stage.invite(1, 2), "1:1{B1,C1} 2:0{} 3:1{B1,C1}");
    assert_eq!(stage.fired, ["forwarding", "balDataExchange"]);
}

#[test]
fn retract_path_joins_siblings_and_no_other_neighbours() {
    let mut stage = Stage::doing(&["retractPath"], "10{B1} 11{C1} 01{D1}");
    assert_eq!(stage.invite(1, 3), "1:10{B1} 2:11{C1} 3:01{D1}");
    assert_eq!(stage.invite(1, 2), "1:1{B1,C1} 2:1{B1,C1} 3:01{D1}");
}

#[test]
fn migrate_never_takes_the_last_replica() {
    let mut stage = Stage::doing(&["migrate"], "0{A1} 0{A1} 1{B1}");
    stage.invite(1, 2);
    assert_eq!(stage.invite(1, 3), "1:1{B1} 2:0{A1} 3:1{B1}");
    assert_eq!(stage.invite(2, 3), "1:1{B1} 2:0{A1} 3:1{B1}");
}

#[test]
fn only_the_first_rule_that_changes_ranges_takes_effect() {
    let mut stage = Stage::doing(&["unbalSplit", "adoptPath"], "1{} 10{}");
    assert_eq!(stage.invite(1, 2), "1:11{} 2:10{}");
    assert_eq!(stage.fired, ["unbalSplit"]);
}
