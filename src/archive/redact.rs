//! Keeping secrets out of messages. A server's answer may quote the request with its keys and tokens,
//! and a URL may have a password or a signature.

const SECRET_VARIABLES: [&str; 3] =
    ["AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN", "AWS_ACCESS_KEY_ID"];
/// In a message of `object_store`, the status and then the server's answer follow this.
const STATUS: &str = "status code: ";

/// What `error` and its causes say, as far as that is safe to show.
pub(super) fn describe(error: &dyn std::error::Error) -> String {
    let (mut text, mut cause) = (error.to_string(), error.source());
    while let Some(error) = cause {
        if !text.contains(&error.to_string()) {
            text = format!("{text}: {error}");
        }
        cause = error.source();
    }
    let mut text =
        without_answer(&text).split(' ').map(without_credentials).collect::<Vec<_>>().join(" ");
    let secrets = SECRET_VARIABLES.iter().filter_map(|name| std::env::var(name).ok());
    // A very short one is no secret, and would garble the text.
    for secret in secrets.filter(|secret| secret.len() >= 8) {
        text = text.replace(&secret, "***");
    }
    if text.contains("scheme is not allowed") || text.contains("BadScheme") {
        text += "; for an endpoint without TLS, set AWS_ALLOW_HTTP=true";
    }
    text
}

/// Of a server's answer only the status and the error's code are kept.
fn without_answer(text: &str) -> String {
    let after_status = text.find(STATUS).map(|at| at + STATUS.len());
    let after_status = after_status.and_then(|at| Some(at + text[at..].find(':')?));
    let Some(end) = after_status.into_iter().chain(text.find(['<', '{'])).min() else {
        return text.into();
    };
    let code = text.split_once("<Code>").and_then(|(_, rest)| rest.split_once('<')).map(|it| it.0);
    let start = text[..end].trim_end_matches([' ', ':']);
    match code.filter(|code| code.bytes().all(|byte| byte.is_ascii_alphabetic())) {
        Some(code) => format!("{start} ({code})"),
        None => start.into(),
    }
}

fn without_credentials(word: &str) -> String {
    let Some((scheme, rest)) = word.split_once("://") else { return word.into() };
    let rest = rest.split('?').next().unwrap_or_default();
    format!("{scheme}://{}", rest.rsplit('@').next().unwrap_or_default())
}
