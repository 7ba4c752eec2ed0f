//! The model. It turns the JSON of a query into SQL, and shares no code with the evaluator.

use rusqlite::Connection;
use serde_json::Value;

pub(super) struct Sqlite(Connection);

impl Sqlite {
    pub(super) fn holding(records: &[Value]) -> Self {
        let db = Connection::open_in_memory().unwrap();
        db.execute("CREATE TABLE records (doc TEXT)", []).unwrap();
        for record in records {
            db.execute("INSERT INTO records VALUES (?)", [record.to_string()]).unwrap();
        }
        Self(db)
    }

    pub(super) fn items(&self, query: &Value) -> Vec<Value> {
        let filter = sql_filter(&query["filter"]);
        let order = sql_order(query, &["id"]);
        self.select(&format!("SELECT doc FROM records WHERE {filter} ORDER BY {order}"))
    }

    pub(super) fn groups(&self, query: &Value) -> Vec<Value> {
        let fields: Vec<_> = each(&query["group_by"]).map(|f| f.as_str().unwrap()).collect();
        let keys = join(fields.iter().map(|field| sql_key(field, "")), ", ", "NULL");
        let mut windows = String::new();
        let mut columns: Vec<_> =
            fields.iter().map(|field| format!("'$.{field}', doc -> '$.{field}'")).collect();
        for aggregate in each(&query["aggregate"]) {
            let [function, field, alias] =
                ["function", "field", "as"].map(|key| aggregate[key].as_str().unwrap_or_default());
            let rank = sql_rank(field);
            let value = sql_value(field);
            let column = match function {
                "count" if field.is_empty() => "count(*)".to_owned(),
                "count" => format!("count({value})"),
                "sum" | "avg" => format!("{function}({value}) FILTER (WHERE {rank} = 2)"),
                _ => {
                    let key = sql_key(field, if function == "min" { "ASC" } else { "DESC" });
                    windows += &format!(
                        ", first_value(doc -> '$.{field}')
                         OVER (PARTITION BY {keys} ORDER BY {rank} = 0, {key}) AS {alias}"
                    );
                    format!("json({alias})")
                }
            };
            // SQLite's own JSON would round a double to 15 digits.
            let column = match function {
                "avg" => format!("json(iif({column} IS NULL, NULL, printf('%!.20g', {column})))"),
                _ => column,
            };
            columns.push(format!("'$.{alias}', {column}"));
        }
        let columns = columns.join(", ");
        let filter = sql_filter(&query["filter"]);
        let group_by = if fields.is_empty() { String::new() } else { format!("GROUP BY {keys}") };
        self.select(&format!(
            "WITH matching AS (SELECT doc {windows} FROM records WHERE {filter}),
                  grouped AS (SELECT json_set('{{}}', {columns}) AS doc FROM matching {group_by})
             SELECT doc FROM grouped ORDER BY {}",
            sql_order(query, &fields)
        ))
    }

    fn select(&self, sql: &str) -> Vec<Value> {
        let mut statement = self.0.prepare(sql).unwrap();
        let rows = statement.query_map([], |row| row.get::<_, String>(0)).unwrap();
        rows.map(|row| serde_json::from_str(&row.unwrap()).unwrap()).collect()
    }
}

fn sql_filter(filter: &Value) -> String {
    let Some(field) = filter["field"].as_str() else {
        let sql = match filter.as_object().and_then(|object| object.iter().next()) {
            None => "TRUE".to_owned(),
            Some((key, all)) if key == "and" => join(each(all).map(sql_filter), " AND ", "TRUE"),
            Some((key, any)) if key == "or" => join(each(any).map(sql_filter), " OR ", "FALSE"),
            Some((_, inner)) => format!("NOT ({})", sql_filter(inner)),
        };
        return format!("({sql})");
    };
    let operand = &filter["value"];
    let value = sql_value(field);
    let rank = sql_rank(field);
    let compare = |sign: &str, operand: &Value| {
        let (wanted, literal) = sql_literal(operand);
        format!("({rank} = {wanted} AND {value} {sign} {literal})")
    };
    let member = || join(each(operand).map(|member| compare("IS", member)), " OR ", "FALSE");
    let sql = match filter["op"].as_str().unwrap() {
        "eq" => compare("IS", operand),
        "neq" => format!("NOT {}", compare("IS", operand)),
        "gt" => compare(">", operand),
        "gte" => compare(">=", operand),
        "lt" => compare("<", operand),
        "lte" => compare("<=", operand),
        "in" => member(),
        "nin" => format!("NOT ({})", member()),
        "between" => compare(&format!("BETWEEN {} AND", sql_literal(&operand[0]).1), &operand[1]),
        "contains" => format!("{rank} = 3 AND instr({value}, {}) > 0", sql_literal(operand).1),
        "starts_with" => format!("{rank} = 3 AND instr({value}, {}) = 1", sql_literal(operand).1),
        "is_null" => format!("({value} IS NULL) = {operand}"),
        "exists" => format!("(json_type(doc, '$.{field}') IS NOT NULL) = {operand}"),
        other => panic!("no SQL for {other}"),
    };
    format!("({sql})")
}

fn sql_order(query: &Value, last: &[&str]) -> String {
    let keys = each(&query["sort"])
        .map(|key| sql_key(key["field"].as_str().unwrap(), key["direction"].as_str().unwrap()));
    join(keys.chain(last.iter().map(|field| sql_key(field, "ASC"))), ", ", "NULL")
}

fn sql_key(field: &str, direction: &str) -> String {
    format!("{} {direction}, {} {direction}", sql_rank(field), sql_value(field))
}

/// SQLite takes `true` for 1 and an array for text, so the JSON type goes with each value.
fn sql_rank(field: &str) -> String {
    format!(
        "CASE json_type(doc, '$.{field}') WHEN 'false' THEN 1 WHEN 'true' THEN 1
         WHEN 'integer' THEN 2 WHEN 'real' THEN 2 WHEN 'text' THEN 3
         WHEN 'array' THEN 4 WHEN 'object' THEN 5 ELSE 0 END"
    )
}

fn sql_value(field: &str) -> String {
    format!("json_extract(doc, '$.{field}')")
}

fn sql_literal(value: &Value) -> (u8, String) {
    match value {
        Value::Null => (0, "NULL".to_owned()),
        Value::Bool(flag) => (1, u8::from(*flag).to_string()),
        Value::String(text) => (3, format!("'{}'", text.replace('\'', "''"))),
        number => (2, number.to_string()),
    }
}

fn each(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

fn join(parts: impl Iterator<Item = String>, separator: &str, if_none: &str) -> String {
    parts.reduce(|all, part| all + separator + &part).unwrap_or_else(|| if_none.to_owned())
}
