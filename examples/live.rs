//! An overlay of live peers in this process, used as an ordered map.

use std::error::Error;

use pgrid::Overlay;

#[actix_rt::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let overlay = Overlay::builder().peers(12).arbiters(2).start()?;
    let grid = overlay.handle();

    for (key, value) in [("fruit/fig", "sweet"), ("fruit/lime", "sour"), ("root/beet", "earthy")] {
        grid.put(key, value).await?;
    }
    grid.delete("root/beet").await?;

    println!("get:       {:?}", grid.get("fruit/fig").await?);
    println!("successor: {:?}", grid.successor("fruit/g").await?);
    println!("prefix:    {:?}", grid.prefix("fruit/").await?);
    Ok(())
}
