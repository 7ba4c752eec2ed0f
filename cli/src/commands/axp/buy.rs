//! Other agents' catalogues, by way of the daemon.

use std::io;
use std::path::PathBuf;

use anyhow::{Context, Result};
use kith_api::routes::axp::{
    CallTool, Export, GetBrand, GetEvidence, GetProduct, GetUpdates, ServeCapsule,
};
use kith_axp::{Availability, Card, Cart, Change, Page, Price, Search, StockState, Update};
use kith_node::{Home, Payload, Timestamp, UnixTime};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::{Written, write_new};
use crate::client::Client;
use crate::commands::{json_argument, ui};
use crate::output::{Output, moment, print_json};

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Search a seller's catalogue
    Search(Searching),
    /// Fetch and verify one of its products
    Product {
        #[command(flatten)]
        from: Seller,
        id: String,
    },
    /// Fetch and verify its brand profile
    Brand(Seller),
    /// Fetch and verify its whole catalogue, as a bundle
    Download {
        #[command(flatten)]
        from: Seller,
        file: PathBuf,
        /// Only what has changed since then, such as 2027-01-01T00:00:00Z
        #[arg(long, value_name = "TIME")]
        since: Option<Timestamp>,
    },
    /// Show its changes of stock, price, availability and trust
    Updates {
        seller: String,
        /// The SEQ of the last one that was read
        #[arg(long, value_name = "SEQ")]
        since: Option<u64>,
    },
    /// Fetch and verify AP2 evidence for a cart
    Cart {
        #[command(flatten)]
        from: Seller,
        #[arg(required = true, value_name = "ID[=QUANTITY]", value_parser = item)]
        items: Vec<(String, u32)>,
        /// What a capsule's host page showed at its end; repeatable
        #[arg(long, value_name = "JSON")]
        session: Vec<String>,
    },
    /// Verify one of its capsules, and open that in a sandbox in a browser
    Capsule {
        #[command(flatten)]
        from: Seller,
        id: String,
        /// Only print the link
        #[arg(long)]
        no_open: bool,
    },
    /// Call any of its tools, and verify nothing
    Call {
        seller: String,
        /// Such as getScores, subscribeInventory or updateProduct
        tool: String,
        /// JSON, or - for standard input
        #[arg(default_value = "{}")]
        input: String,
    },
}

#[derive(Clone, clap::Args)]
pub(super) struct Seller {
    seller: String,
    /// Verify with the keys at did:web:DOMAIN or an https:// URL [default: those that the agent gives]
    #[arg(long, value_name = "SOURCE")]
    keys: Option<String>,
}

#[derive(clap::Args)]
pub(super) struct Searching {
    seller: String,
    /// Words that a product must all have
    words: Vec<String>,
    /// The lowest price
    #[arg(long, value_name = "PRICE")]
    min: Option<f64>,
    /// The highest price
    #[arg(long, value_name = "PRICE")]
    max: Option<f64>,
    /// Only prices in this, such as EUR
    #[arg(long)]
    currency: Option<String>,
    /// Any of in_stock, out_of_stock, preorder and discontinued, with commas
    #[arg(long, value_name = "STATE", value_delimiter = ',', value_parser = state)]
    availability: Vec<StockState>,
    /// Any of these, such as gift,travel
    #[arg(long, value_delimiter = ',')]
    intent: Vec<String>,
    /// The least of a soft signal, such as uniqueness_score=0.5; repeatable
    #[arg(long, value_name = "SCORE=N", value_parser = least)]
    soft_min: Vec<(String, f64)>,
    /// Only products in this language, such as en
    #[arg(long)]
    lang: Option<String>,
    /// How many, up to 100 [default: 20]
    #[arg(long, value_name = "N")]
    limit: Option<u32>,
    /// Go on after an earlier page
    #[arg(long)]
    cursor: Option<String>,
}

fn state(word: &str) -> serde_json::Result<StockState> {
    serde_json::from_value(word.into())
}

fn least(text: &str) -> Result<(String, f64)> {
    let (name, value) = text.split_once('=').context("write it as score=number")?;
    Ok((name.to_owned(), value.parse()?))
}

fn item(text: &str) -> Result<(String, u32)> {
    let (id, quantity) = text.rsplit_once('=').unwrap_or((text, "1"));
    Ok((id.to_owned(), quantity.parse()?))
}

/// What the daemon says that it has verified.
#[derive(Serialize, Deserialize)]
struct Checked {
    document: Value,
    kid: String,
    alg: String,
    signature_sha256: String,
}

pub(super) fn run(command: Command, home: &Home, client: &Client, output: Output) -> Result<()> {
    let show = |from: &Seller, checked: Checked| {
        output.text(&checked, format_args!("{:#}", checked.document))?;
        from.vouch(&checked.kid, output);
        Ok(())
    };
    match command {
        Command::Search(searching) => search(searching, client, output),
        Command::Product { from, id } => {
            let Seller { seller: agent, keys } = from.clone();
            show(&from, client.run_as(GetProduct { agent, keys, id })?)
        }
        Command::Brand(from) => {
            let Seller { seller: agent, keys } = from.clone();
            show(&from, client.run_as(GetBrand { agent, keys })?)
        }
        Command::Cart { from, items, session } => {
            let mut cart = Cart::new(items);
            cart.experience_sessions =
                session.into_iter().map(json_argument).collect::<Result<_>>()?;
            let Seller { seller: agent, keys } = from.clone();
            show(&from, client.run_as(GetEvidence { agent, keys, cart })?)
        }
        Command::Download { from, file, since } => {
            let export = Export { agent: from.seller, keys: from.keys, since };
            let fetch =
                |mut to: &_| Ok(io::copy(&mut client.download(export)?, &mut to).map(drop)?);
            let written = Written { size: write_new(&file, fetch)?, path: &file };
            written.report("verified", output)
        }
        Command::Updates { seller, since } => {
            let page = client.run(GetUpdates { agent: seller, since })?;
            let headings = ["SEQ", "WHEN", "PRODUCT", "UPDATE", "NOW"];
            output.list(&page, headings, page.updates.iter().map(update), "no updates")?;
            output.note(format_args!("For those that follow, add --since {}", page.next_since));
            Ok(())
        }
        Command::Capsule { from, id, no_open } => {
            let Seller { seller: agent, keys } = from.clone();
            let open = client.run(ServeCapsule { agent, keys, id })?;
            output.result(&open, |it| vec![it.url.clone()])?;
            from.vouch(&open.kid, output);
            let is_opening = !no_open && ui::open_in_browser(&open.url, home, output);
            let start = if is_opening { "Opening it in your browser. " } else { "" };
            output.note(format_args!("{start}It runs until {}.", moment(open.expires_at)));
            Ok(())
        }
        Command::Call { seller, tool, input } => {
            let mut input: Map<String, Value> = json_argument(input)?;
            if tool.ends_with("updateProduct") {
                let now = Timestamp::from(UnixTime::now());
                input.entry("timestamp").or_insert(now.to_string().into());
            }
            let input = Payload::new(&input)?;
            print_json(&client.run_as::<Value>(CallTool { agent: seller, tool, input })?)
        }
    }
}

impl Seller {
    fn vouch(&self, kid: &str, output: Output) {
        output.note(match &self.keys {
            Some(source) => format!("verified: signed by {kid}, a key of {source}"),
            None => format!("verified: signed by {kid}, which {} gives as its key. To tie it to a domain, add --keys did:web:DOMAIN", self.seller),
        });
    }
}

fn search(it: Searching, client: &Client, output: Output) -> Result<()> {
    let mut search = Search::default();
    search.query = it.words.join(" ");
    search.limit = it.limit;
    search.cursor = it.cursor;
    let filters = &mut search.filters;
    filters.price.min = it.min;
    filters.price.max = it.max;
    filters.price.currency = it.currency;
    filters.availability = it.availability;
    filters.intent = it.intent;
    filters.lang = it.lang;
    filters.soft_min = it.soft_min.into_iter().collect();
    let input = Payload::new(&search)?;
    let page: Page =
        client.run_as(CallTool { agent: it.seller, tool: "searchCatalog".into(), input })?;
    let row = |it: &Card| {
        let title = format!("{:.60}", it.title);
        [it.id.clone(), title, price(&it.price), stock(&it.availability), format!("{:.2}", it.rank)]
    };
    let headings = ["ID", "TITLE", "PRICE", "STOCK", "RANK"];
    output.list(&page, headings, page.items.iter().map(row), "no product matches")?;
    page.next_cursor.inspect(|cursor| output.note(format_args!("For more, add --cursor {cursor}")));
    Ok(())
}

fn update(it: &Update) -> [String; 5] {
    let now = match &it.change {
        Change::Price { price: new, .. } => price(new),
        Change::Inventory { availability, .. } | Change::Availability { availability, .. } => {
            stock(availability)
        }
        _ => "-".to_owned(),
    };
    [it.seq.to_string(), it.ts.to_string(), it.product_id.clone(), it.change.name().to_owned(), now]
}

fn price(Price { currency, value, .. }: &Price) -> String {
    let in_cents = format!("{value:.2}");
    let is_exact = value.fract() != 0.0 && in_cents.parse() == Ok(*value);
    if is_exact { format!("{in_cents} {currency}") } else { format!("{value} {currency}") }
}

fn stock(Availability { state, quantity, .. }: &Availability) -> String {
    state.as_str().to_owned() + &quantity.map(|count| format!(" ({count})")).unwrap_or_default()
}
