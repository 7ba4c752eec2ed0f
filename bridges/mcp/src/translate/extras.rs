//! The contracts for a server's prompts and resources. All need the capability to read.

use kith_node::Contract;
use serde::Deserialize;
use serde_json::{Map, Value, json};

use super::semantic::{Name, Override};
use super::{Origin, Presentation, Resources, Translator, read, schema};

/// The templates that a description names.
const MAX_SHOWN: usize = 16;

#[derive(Deserialize)]
struct Prompt {
    name: String,
    description: Option<String>,
    arguments: Option<Vec<Argument>>,
    #[serde(flatten)]
    presentation: Presentation,
}

#[derive(Deserialize)]
struct Argument {
    name: String,
    description: Option<String>,
    required: Option<bool>,
}

impl Translator {
    pub(super) fn prompt(&self, written: &Value) -> Result<Contract, String> {
        let Prompt { name, description, arguments, mut presentation } = read(written)?;
        presentation.vet()?;
        let mut properties = Map::new();
        let mut required = Vec::new();
        for argument in arguments.into_iter().flatten() {
            let mut field = Map::from_iter([("type".to_owned(), "string".into())]);
            field.extend(argument.description.map(|text| ("description".to_owned(), text.into())));
            required.extend((argument.required == Some(true)).then(|| argument.name.clone()));
            properties.insert(argument.name, field.into());
        }
        let payload = object(properties.into(), &required);
        let path = format!("prompt.{name}");
        let description = description.unwrap_or_default();
        let mut contract =
            self.reading(&path, &format!("get_prompt_{name}"), description, payload)?;
        if contract.kind.operation() == "subscribe" || contract.takes_query() {
            contract.kind = self.kind(&format!("{path}_prompt"))?;
        }
        Ok(Origin::Prompt(name).mark(contract, &self.server, &presentation))
    }

    pub(super) fn resources(
        &self,
        resources: &Resources,
    ) -> Vec<(String, Result<Contract, String>)> {
        let templates = resources.templates.iter().filter_map(|it| it.get("uriTemplate")?.as_str());
        let forms = templates.take(MAX_SHOWN).map(|form| format!(" One form of URI is {form}."));
        let forms = String::from_iter(forms);
        let text = json!({"type": "string"});
        let flag = json!({"type": "boolean"});
        let filter = json!({"description": "Such as \"uri=file:///notes.txt\"", "type": ["string", "object"]});
        let offer = |origin: Origin, operation: &str, description, payload| {
            let path = format!("resource.{operation}");
            let like = format!("{operation}_resources");
            let contract = self.reading(&path, &like, description, payload);
            (path, contract.map(|it| origin.mark(it, &self.server, &Presentation::default())))
        };

        let about = "List a page of the server's resources, or of their URI templates.".to_owned();
        let payload = object(json!({"templates": flag, "cursor": text}), &[]);
        let mut all = vec![offer(Origin::ListResources, "list", about, payload)];

        let about =
            format!("Read the contents of one of the server's resources, by its URI.{forms}");
        let payload = object(json!({"uri": text}), &["uri".to_owned()]);
        all.push(offer(Origin::ReadResource, "read", about, payload));

        if resources.can_subscribe {
            let about =
                format!("Subscribe to a resource, to get its URI whenever it changes.{forms}");
            let payload = object(json!({"filter": filter}), &[]);
            all.push(offer(Origin::Subscribe, "subscribe", about, payload));
        }
        all
    }

    /// `like` is what it would be called if it were a tool.
    fn reading(
        &self,
        path: &str,
        like: &str,
        description: String,
        payload: Map<String, Value>,
    ) -> Result<Contract, String> {
        let payload =
            schema::of_tool(payload).map_err(|cause| format!("its list of arguments {cause}"))?;
        let semantic =
            Name::new(like).annotate(self.namespace.last(), &description, Override::default());
        let mut contract =
            self.contract(path, (description, semantic), payload, self.capability("read")?)?;
        contract.idempotent = true;
        Ok(contract)
    }
}

fn object(properties: Value, required: &[String]) -> Map<String, Value> {
    let fields =
        [("type", "object".into()), ("properties", properties), ("required", required.into())];
    fields.into_iter().map(|(name, value)| (name.to_owned(), value)).collect()
}
