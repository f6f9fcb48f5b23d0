//! The overlay on real threads and real time, through the public handle.

use std::time::{Duration, UNIX_EPOCH};

use pgrid::{Expiry, MAX_KEY_LEN, MAX_VALUE_LEN, Overlay, Page, QueryError, Range};

#[actix_rt::test]
async fn every_query_works_while_the_overlay_grows() {
    let overlay = Overlay::builder().peers(12).arbiters(2).start().unwrap();
    let grid = overlay.handle();
    let mut written = 0;
    while written < 500
        || overlay.peers().await.iter().any(|(card, _)| card.ranges().iter().all(Range::is_all))
    {
        grid.put(format!("key/{:03}", written % 500), written.to_string()).await.unwrap();
        assert_eq!(grid.get(format!("key/{:03}", written % 500)).await, Ok(Some(written.to_string().into())));
        written += 1;
    }
    assert_eq!(grid.delete("key/100").await, Ok(true));
    assert_eq!(grid.delete("key/100").await, Ok(false));
    assert_eq!(grid.successor("key/100").await.unwrap().unwrap().0, "key/101".into());
    assert_eq!(grid.prefix("key/1").await.unwrap().len(), 99);
    let everything = grid.scan(Range::all()).await.unwrap();
    assert!(everything.len() == 499 && everything.is_sorted());

    drop(overlay);
    assert_eq!(grid.get("key/001").await, Err(QueryError::Stopped));
}

#[actix_rt::test]
async fn the_limits_on_keys_and_values_are_exact() {
    let overlay = Overlay::builder().peers(3).start().unwrap();
    let grid = overlay.handle();
    let (key, value) = (vec![7; MAX_KEY_LEN], vec![9; MAX_VALUE_LEN]);
    grid.put(key.clone(), value.clone()).await.unwrap();
    assert_eq!(grid.get(key).await, Ok(Some(value.into())));
    assert_eq!(grid.put(vec![7; MAX_KEY_LEN + 1], "").await, Err(QueryError::KeyTooLong(MAX_KEY_LEN + 1)));
    assert_eq!(
        grid.put("", vec![9; MAX_VALUE_LEN + 1]).await,
        Err(QueryError::ValueTooLong(MAX_VALUE_LEN + 1))
    );
}

#[actix_rt::test]
async fn the_handle_sets_deadlines_and_works_on_ranges() -> Result<(), QueryError> {
    let overlay = Overlay::builder().peers(5).start().unwrap();
    let grid = overlay.handle();
    let keys_of = |page: Page| Vec::from_iter(page.items.iter().map(|(key, _)| key.to_string()));
    let in_2100 = UNIX_EPOCH + Duration::from_secs(4_102_444_800);
    grid.put_expiring("a/1", "old", Expiry::At(in_2100)).await?;
    grid.put_expiring("a/1", "newer", Expiry::Unchanged).await?;
    for key in ["a/2", "a/3", "b"] {
        grid.put(key, key).await?;
    }
    let first = grid.metadata("a/1").await?.unwrap();
    assert_eq!((first.value_len(), first.expires_at()), (5, Some(in_2100)));
    assert_eq!(grid.page(Range::all(), 9).await?.deadlines, [("a/1".into(), in_2100)].into());
    assert!(
        grid.expire("a/3", Expiry::After(Duration::ZERO)).await?
            && !grid.expire("a/3", Expiry::Never).await?
    );
    assert_eq!(keys_of(grid.page_back(Range::all(), 2).await?), ["b", "a/2"]);
    assert_eq!(grid.count(Range::prefix(b"a/")).await?, 2);
    grid.delete_prefix("a/").await?;
    assert_eq!(keys_of(grid.keys(Range::all(), 9).await?), ["b"]);
    Ok(())
}
