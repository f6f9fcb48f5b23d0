//! Ranges that are damaged, lost or converted.

use super::*;

#[test]
fn a_scrub_finds_the_replica_whose_records_differ_whichever_it_is() {
    for nth in 0..3 {
        let mut run = cluster_of(3, rules("pgrid-cluster").set("pieces", 2).unwrap(), keys("k", 30));
        let odd = replicas_of(&run, "k0001")[nth];
        run.world.crash(odd, true);
        run.world.tamper(odd, |Image { records, .. }| {
            records.get_mut(&Key::from("k0001")).unwrap().value = Some("rotten".into());
            records.remove(&Key::from("k0002"));
            records.insert("k0002+".into(), Record::new(1, Some("stray".into())));
        });
        run.world.restart(odd);
        run.pass(200);
        let repairs =
            run.world.inspect(move |peer| (peer.health().unwrap().counts.repairs > 0) == (peer.id() == odd));
        assert_eq!((repairs, Census::of(&run.world).defect()), (vec![true; 3], None));
        let values = ["k0001", "k0002", "k0002+"].map(|key| value_at(&mut run, odd, key).unwrap());
        assert_eq!(values, [Some("k0001".into()), Some("k0002".into()), None]);
    }
}

#[test]
fn an_accepted_loss_keeps_what_the_survivor_has_and_fences_the_old_majority() {
    let mut run = cluster(5);
    let [survivor, first, second] = replicas_of(&run, "k0001")[..] else { panic!() };
    assert!(ask(&mut run, put("k0001", "acknowledged")).is_ok());
    [first, second].into_iter().for_each(|peer| run.world.crash(peer, true));
    run.pass(70);
    assert_eq!(value_at(&mut run, survivor, "k0001"), Err(QueryError::Lost));
    let salvage = Request::Scan(Scan { salvages: true, ..Scan::new(Range::only(&"k0001".into()), 9) });
    assert!(
        matches!(ask(&mut run, salvage), Ok(Answer::Page { items, lost: Some(_), .. }) if items.len() == 1)
    );

    assert!(run.settle(1000) && run.accepted_loss.contains(&"k0001".into()));
    assert_eq!(value_at(&mut run, survivor, "k0001"), Ok(Some("acknowledged".into())));
    assert!(ask(&mut run, put("k0001", "later")).is_ok());
    [first, second].into_iter().for_each(|peer| run.world.restart(peer));
    run.pass(3);
    assert_eq!(value_at(&mut run, first, "k0001"), Ok(Some("later".into())));
    assert!(run.settle(1000) && run.report().items_lost == 0);
}

#[test]
fn a_conversion_waits_for_every_member_and_revives_no_deleted_key() {
    let mut run = cluster_of(5, rules("pgrid").set("patience", 20).unwrap(), keys("k", 100));
    let increment = || Request::Update("count".into(), Update::Add(1), Expiry::Unchanged);
    assert_eq!(ask(&mut run, increment()), Err(QueryError::NotAgreed));
    run.world.crash(PeerId(1), true);
    run.write(&keys("k", 50), false, 50);
    run.pass(200);
    run.collect_tombstones();

    run.world.change_rules(rules("pgrid-cluster"));
    assert_eq!(ask(&mut run, increment()), Err(QueryError::NoQuorum));
    run.world.restart(PeerId(1));
    run.world.name_members();
    assert!(matches!(ask(&mut run, increment()), Ok(Answer::Updated(updated)) if updated.number == 1));
    assert!(run.settle(1000));
    assert_eq!(run.world.inspect(|peer| peer.store().total().entries()).iter().sum::<u64>(), 3 * 51);
}
