//! The overlay on real threads and real time, through the public handle.

use pgrid::{MAX_KEY_LEN, MAX_VALUE_LEN, Overlay, QueryError, Range};

#[actix_rt::test]
async fn every_query_works_while_the_overlay_grows() {
    let overlay = Overlay::builder().peers(12).arbiters(2).start().unwrap();
    let grid = overlay.handle();
    let mut written = 0;
    while written < 500
        || overlay.peers().await.iter().any(|(card, _)| card.range().is_none_or(Range::is_all))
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
