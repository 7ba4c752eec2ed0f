//! Text in the form in which it is indexed and searched.

use unicode_normalization::UnicodeNormalization;
use unicode_normalization::char::is_combining_mark;

/// The words of a text with a space between each two, in lower case and without accents.
///
/// Where a script puts no spaces between words, each character is one. A search for several of them
/// is a phrase, and so finds them inside any longer run.
pub(super) fn fold(text: &str) -> String {
    let letters = text.nfkd().flat_map(char::to_lowercase).filter(|c| !is_optional(*c)).nfc();
    let mut words = String::with_capacity(text.len());
    let mut is_in_word = false;
    for c in letters {
        let is_alone = stands_alone(c);
        let is_letter = !is_alone && (c.is_alphanumeric() || is_combining_mark(c));
        if is_alone || is_letter {
            if !(words.is_empty() || is_letter && is_in_word) {
                words.push(' ');
            }
            match plain_spelling(c) {
                Some(plain) => words.push_str(plain),
                None => words.push(c),
            }
        }
        is_in_word = is_letter;
    }
    words
}

/// Whether people leave a character out when they type. The marks of Indic scripts and of kana are
/// part of the spelling.
fn is_optional(c: char) -> bool {
    match c {
        // Latin, Greek and Cyrillic accents, Hebrew points, Arabic vowels, and variation selectors.
        '\u{300}'..='\u{36f}'
        | '\u{591}'..='\u{5c7}'
        | '\u{64b}'..='\u{65f}'
        | '\u{670}'
        | '\u{fe00}'..='\u{fe0f}' => is_combining_mark(c),
        // The soft hyphen, and the Arabic tatweel.
        '\u{ad}' | '\u{640}' => true,
        _ => false,
    }
}

fn stands_alone(c: char) -> bool {
    match c {
        // Thai, Lao, Myanmar and Khmer.
        '\u{e00}'..='\u{eff}' | '\u{1000}'..='\u{109f}' | '\u{1780}'..='\u{17ff}'
        // Kana, Han and Hangul.
        | '\u{3005}'..='\u{9fff}' | '\u{ac00}'..='\u{d7a3}' | '\u{f900}'..='\u{faff}'
        | '\u{20000}'..='\u{3ffff}' => c.is_alphanumeric() || is_combining_mark(c),
        // Emoji.
        '\u{2600}'..='\u{27bf}' | '\u{2b00}'..='\u{2bff}' | '\u{1f000}'..='\u{1faff}' => true,
        _ => false,
    }
}

/// For the letters that Unicode does not take apart into a plain letter and an accent.
fn plain_spelling(c: char) -> Option<&'static str> {
    Some(match c {
        'ß' => "ss",
        'æ' => "ae",
        'œ' => "oe",
        'ø' => "o",
        'ł' => "l",
        'đ' => "d",
        'ı' => "i",
        'ς' => "σ",
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use super::fold;

    #[test]
    fn case_accents_and_punctuation_make_no_difference() {
        for (text, words) in [
            ("Crème BRÛLÉE, cre\u{300}me!", "creme brulee creme"),
            ("Straße Łódź İstanbul ΟΔΌΣ οδός", "strasse lodz istanbul οδοσ οδοσ"),
            ("ﬁle ＡＢＣ src/auth.rs", "file abc src auth rs"),
            ("שָׁלוֹם हिन्दी", "שלום हिन्दी"),
            ("\"*\" ^ -- (\0)", ""),
        ] {
            assert_eq!(fold(text), words);
        }
    }

    #[test]
    fn each_character_of_a_script_without_spaces_is_a_word() {
        assert_eq!(fold("東京でｶﾞｽ、API를🚀go"), "東 京 で ガ ス api 를 🚀 go");
    }
}
