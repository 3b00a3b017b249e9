//! Lists that could mean two things, and the flags that settle them.

use super::{Answer, Hints, attempt, brief, told, with};

/// The flags that one refusal gives, and the points that they lead to. Blanks get `i16`.
fn follow(list: impl AsRef<[u8]>) -> (String, String) {
    let mut hints = Hints::default();
    let shown = String::from_utf8_lossy(list.as_ref());
    let refusal = attempt(list.as_ref(), &hints).err().unwrap_or_else(|| panic!("taken: {shown}"));
    for answer in refusal.answers() {
        answer.filled(if answer.blank.is_some() { "i16" } else { "" }).apply(&mut hints).unwrap();
    }
    let flags: Vec<_> = refusal.answers().map(Answer::as_flags).collect();
    let imported = attempt(list.as_ref(), &hints).unwrap_or_else(|more| panic!("{more:?}"));
    (flags.join(" "), brief(&imported))
}

#[test]
fn an_unread_column_that_could_matter_is_asked_about() {
    for (heading, [a, b], flags, wanted) in [
        ("Factor", ["10", "1"], "--column divisor=Factor", "a 3 u16 0.1; b 7 u16"),
        ("Gain (x)", ["100", "1"], "--column 'divisor=Gain (x)'", "a 3 u16 0.01; b 7 u16"),
        ("Scale (÷)", ["5", "1"], "--column 'divisor=Scale (÷)'", "a 3 u16 0.2; b 7 u16"),
        ("rate", ["0.001", "1"], "--column scale=rate", "a 3 u16 0.001; b 7 u16"),
        ("Kerroin", ["10", "100"], "--column divisor=Kerroin", "a 3 u16 0.1; b 7 u16 0.01"),
        ("", ["0.1", "1"], "--column 'scale=#4'", "a 3 u16 0.1; b 7 u16"),
        ("DP", ["1", "1"], "--column decimals=DP", "a 3 u16 0.1; b 7 u16 0.1"),
        ("SF", ["-2", "0"], "--column exponent=SF", "a 3 u16 0.01; b 7 u16"),
        ("Notes", ["divide by 10", "raw"], "--column scale_note=Notes", "a 3 u16 0.1; b 7 u16"),
        ("Notes", ["in tenths", ""], "--column scale_note=Notes", "a 3 u16 0.1; b 7 u16"),
        ("Notes", ["235 = 23.5 °C", ""], "--column scale_note=Notes", "a 3 u16 0.1; b 7 u16"),
        ("Notes", ["BCD", ""], "--ignore Notes", "a 3 u16; b 7 u16"),
        ("Bias", ["-40", "0"], "--column offset=Bias", "a 3 u16 -40; b 7 u16"),
        ("Area code", ["IR", "HR"], "--column 'table=Area code'", "a input 3 u16; b 7 u16"),
        ("Read FC", ["4", "3"], "--column 'function=Read FC'", "a input 3 u16; b 7 u16"),
        ("Write FC", ["6", ""], "--column 'access=Write FC'", "a 3 u16 write; b 7 u16"),
        ("scale", ["×10", "1"], "--cell 'scale:×10=1/10'", "a 3 u16 0.1; b 7 u16"),
        ("unit", ["V*10", "A"], "--cell 'unit:V*10=1/10V'", "a 3 u16 0.1 V; b 7 u16 A"),
    ] {
        let list = format!("name,address,type,{heading}\na,3,u16,{a}\nb,7,u16,{b}");
        assert_eq!(follow(&list), (flags.into(), wanted.into()), "{heading}");
    }
}

#[test]
fn a_column_that_equals_another_is_asked_about_where_that_may_be_chance() {
    let swapped = "name,address,type,Writable,Word swap\na,0,u32,yes,yes\nb,2,f32,yes,yes";
    let refusal = with(swapped, &Hints::default()).err().unwrap();
    assert!(refusal.contains("\"Word swap\" is not read, and could change a value"), "{refusal}");
    let list = with(swapped, &told(&["column order=Word swap", "cell order:yes=CDAB"])).unwrap();
    assert_eq!(brief(&list), "a 0 u32 cdab write; b 2 f32 cdab write");

    let places = "name,address,type,words,DP\na,3,u16,1,1\nb,7,u32,2,2";
    assert_eq!(follow(places), ("--column decimals=DP".into(), "a 3 u16 0.1; b 7 u32 0.01".into()));

    let twice = "name,address,type,scale,Gain\na,3,u16,0.1,0.1\nb,7,u16,0.5,0.5";
    assert_eq!(brief(&with(twice, &Hints::default()).unwrap()), "a 3 u16 0.1; b 7 u16 0.5");
    let signs = "name,address,type,Signed type\na,3,i16,i16\nb,7,u16,u16";
    assert_eq!(brief(&with(signs, &Hints::default()).unwrap()), "a 3 i16; b 7 u16");
}

#[test]
fn a_type_and_a_column_must_agree_on_the_order() {
    let list = |ty, order| format!("name,address,type,order\na,0,{ty},{order}");
    for (ty, order, flags, wanted) in [
        (">I", "CDAB", "--trust order", "a 0 u32 cdab"),
        ("uint32sw", "big endian", "--trust type", "a 0 u32 cdab"),
        ("int16be", "BA", "--trust order", "a 0 i16 badc"),
        ("<H", "high word first", "--trust type", "a 0 u16 badc"),
    ] {
        assert_eq!(follow(list(ty, order)), (flags.into(), wanted.into()));
    }
    let mixed = list(">I", "CDAB\nb,2,>i,ABCD\nc,4,f32_cdab,");
    assert_eq!(follow(&mixed).1, "a 0 u32 cdab; b 2 i32 abcd; c 4 f32 cdab");
    let both = with(&mixed, &told(&["trust type", "trust order"])).err().unwrap();
    assert!(both.contains("but the row gives CDAB; correct one of them"), "{both}");
    let opposed = follow(list(">f", "CDAB\nb,2,uint32sw,ABCD"));
    assert_eq!(opposed, ("--trust order".into(), "a 0 f32 cdab; b 2 u32 abcd".into()));
    let renamed = with(&mixed, &told(&["type >I=u32"])).unwrap();
    assert_eq!(brief(&renamed), follow(&mixed).1);

    let for_empty_cells = told(&["cell order:=DCBA"]);
    for (ty, order, wanted) in [
        ("uint32sw", "CDAB", "a 0 u32 cdab"),
        (">H", "CDAB", "a 0 u16"),
        ("f32_cdab", "", "a 0 f32 cdab"),
    ] {
        assert_eq!(brief(&with(&list(ty, order), &for_empty_cells).unwrap()), wanted);
    }
    let unknown = with(&list(">f", "True"), &Hints::default()).err().unwrap();
    assert!(unknown.contains("unknown order \"True\""), "{unknown}");
}

#[test]
fn a_bit_length_is_asked_about_only_if_it_is_part_of_a_register() {
    let list = |bits| format!("name,address,type,Bit length\na,3,u16,{bits}\nb,7,u32,32");
    assert_eq!(brief(&with(&list(16), &Hints::default()).unwrap()), "a 3 u16; b 7 u32");
    assert!(with(&list(4), &Hints::default()).err().unwrap().contains("could change a value"));
}

#[test]
fn a_table_and_a_function_must_agree() {
    let list = |table, codes| format!("name,address,type,table,function\na,1,u16,{table},{codes}");
    let mixed = list("holding", "04\nb,2,u16,,04\nc,3,u16,holding,03/06");
    let others = "b input 2 u16; c 3 u16 write";
    assert_eq!(follow(&mixed), ("--trust table".into(), format!("a 1 u16; {others}")));
    let by_function = with(&mixed, &told(&["trust function"])).unwrap();
    assert_eq!(brief(&by_function), format!("a input 1 u16; {others}"));
    assert_eq!(brief(&with(&list("input", "03/04"), &Hints::default()).unwrap()), "a input 1 u16");
    let agreeing = with(&list("input", "03/04"), &told(&["trust function"])).unwrap();
    assert_eq!(brief(&agreeing), "a input 1 u16");
}

#[test]
fn function_codes_with_remarks_are_asked_about() {
    let import = |heading, [a, b]: [&str; 2]| {
        with(&format!("name,address,type,{heading}\na,1,u16,{a}\nb,2,u16,{b}"), &Hints::default())
    };
    for heading in ["Function", "Function code", "Funktion", "功能码"] {
        for cell in ["4 (read/write)", "04（只读）", "FC 4 (read)", "R: 04", "4-read", "Input (04)"]
        {
            for other in ["3 (Read)", "see note", "23 (rw)"] {
                let asked = import(heading, [cell, other]).err().unwrap();
                assert!(asked.contains("function"), "{heading}, {cell}, {other}: {asked}");
            }
        }
    }
    for cells in [["Pump 1", "Zone 2 is on"], ["3 (Read)", "3 (Read)"]] {
        assert_eq!(brief(&import("Function", cells).unwrap()), "a 1 u16; b 2 u16");
    }
}

#[test]
fn one_refusal_asks_all_that_is_open() {
    for (list, flags, wanted) in [
        (
            "Title;ID;Size;Unit;Factor;Min;Max;Mode\nTank;40004;s16;°C;10;50;700;R/W\nFan;40005;Word8;;1;0;0;R",
            "--column address=ID --column type=Size --column divisor=Factor --addresses modicon --limits counts --type Word8=TYPE",
            "tank 3 i16 0.1 °C write [5,70]; fan 4 i16",
        ),
        (
            "Nimi;Osoite;Muoto\nMenovesi;3;s16\nPaluuvesi;9;s16",
            "--column name=Nimi --column address=Osoite",
            "menovesi 3 i16; paluuvesi 9 i16",
        ),
        (
            "7,Tank,u16\n9,Fan,u16",
            "--column 'name=#2' --column 'address=#1'",
            "tank 7 u16; fan 9 u16",
        ),
        (
            "name,address,type\na,1,u16\nb,2,Odd\nc,x,u16",
            "--skip-bad-rows --type Odd=TYPE",
            "a 1 u16; b 2 i16",
        ),
        ("name,address,type\na,1,S_WORD\nb,2+3,S_WORD", "--type S_WORD=signed", "a 1 i16; b 2 i32"),
        ("name,address,type,Factor,Divisor\na,1,u16,10,100", "--ignore Factor", "a 1 u16 0.01"),
        (
            "name,address,type\nTEMP_X10,1,u16",
            "--column scale_note=name --cell scale_note:TEMP_X10=1/10",
            "temp_x10 1 u16 0.1",
        ),
        ("name,address,type,Notes\na,1,u32,low word first", "--order CDAB", "a 1 u32 cdab"),
        (
            "name,address,type,Notes\na,1,f32,scale: 0.001",
            "--column scale_note=Notes",
            "a 1 f32 0.001",
        ),
        ("name,Register (4xxxx),type\na,1,u16", "--addresses one-based", "a 0 u16"),
        (
            "Addresses are 1-based. Values are multiplied by 10. Low word first.\nname,address,type\na,5,u32",
            "--addresses one-based --order CDAB --cell scale:=1/10",
            "a 4 u32 cdab 0.1",
        ),
        (
            "name,address,type,scale,unit,access,min,max\nHysteresis,1,u16,0.1,°C,RW,5,100",
            "--limits counts",
            "hysteresis 1 u16 0.1 °C write [0.5,10]",
        ),
        ("name,address\na,1", "--type '=TYPE'", "a 1 i16"),
        ("name,address,type\na,1,InputRegister", "--type InputRegister=TYPE", "a input 1 i16"),
        ("name,address,type\nAir (0.1 K),1,u16", "--column scale_note=name", "air_0_1_k 1 u16 0.1"),
        ("name,address,type\na,1,u16,spare", "--ignore '#4'", "a 1 u16"),
        (
            "name,address,type,Length\na,1,unsigned,2\nb,3,unsigned,1",
            "--column words=Length",
            "a 1 u32; b 3 u16",
        ),
        (
            "name,address,type,unit,access,max\na,1,u16,0.1V,RW,30",
            "--limits units",
            "a 1 u16 0.1 V write [0,30]",
        ),
        ("name,address,type,scale,unit\na,1,i16,10,°C", "--column divisor=scale", "a 1 i16 0.1 °C"),
        ("name,address,type\na,1,u16\ntype,name,register\nu16,b,2", "--lines 2-2", "a 1 u16"),
        (
            "Own name,Our name,Code,Writable,address\nx,AirIn,>f,FALSE,1\ny,AirSet,>f,TRUE,3",
            "--column 'name=Our name' --split-names --read-only-in input",
            "air_in input 1 f32 abcd; air_set 3 f32 abcd write",
        ),
    ] {
        assert_eq!(follow(list), (flags.into(), wanted.into()), "{list}");
    }
}

#[test]
fn a_code_page_is_named_or_asked_for() {
    let list = |name, encoding: &'static encoding_rs::Encoding| {
        encoding.encode(&format!("name,address,type\n{name},1,u16")).0.into_owned()
    };
    let long =
        attempt(&list("Уставка воды", encoding_rs::WINDOWS_1251), &Hints::default()).unwrap();
    assert_eq!(brief(&long), "уставка_воды 1 u16");
    assert!(long.notes.iter().any(|note| note.contains("read as windows-1251")));
    let short = list("온도", encoding_rs::EUC_KR);
    let refusal = attempt(&short, &Hints::default()).err().unwrap();
    let error = refusal.into_error(Answer::as_flags, "").to_string();
    assert!(error.contains("--encoding EUC-KR if it says \"온도\""), "{error}");
    assert_eq!(brief(&attempt(&short, &told(&["encoding cp949"])).unwrap()), "온도 1 u16");
}

#[test]
fn what_the_user_says_wins_over_headings_and_known_words() {
    let list = "name,address,type,scale,table,Span,access\na,1,int,10,3,5~30,Y\nb,3,nonsense,1,x,,";
    let flags = [
        "only ^a$",
        "type INT=i32",
        "ignore Scale",
        "cell table:3=holding",
        "cell access:Y=RW",
        "column range=span",
    ];
    assert_eq!(brief(&with(list, &told(&flags)).unwrap()), "a 1 i32 write [5,30]");
    for (flags, wanted) in [
        (&["column scael=scale"][..], "did you mean \"scale\""),
        (&["ignore scal"], "there is no column \"scal\""),
        (&["ignore scale", "column divisor=scale"], "two roles"),
        (&["only zzz"], "no row's name matches"),
    ] {
        let error = with(list, &told(flags)).err().unwrap();
        assert!(error.contains(wanted), "{error}");
    }
}

#[test]
fn a_fault_that_many_rows_share_takes_one_line_and_they_can_be_left_out() {
    let rows: String = (0..50).map(|at| format!("p{at},x{at},u16\n")).collect();
    let list = format!("name,address,type\n{rows}a,1,u32\nb,2,u16\ngood,9,u16");
    let error = with(&list, &Hints::default()).err().unwrap();
    let lines: Vec<_> = error.lines().take_while(|line| !line.is_empty()).collect();
    assert!(lines[0].ends_with("(likewise lines 3-51)") && lines.len() == 4, "{error}");
    assert!(error.contains("\"address\"") && error.contains("\"x0\" \"x1\" \"x2\""), "{error}");
    // Either of two rows that overlap may be the wrong one.
    let imported = with(&list, &told(&["skip-bad-rows"])).unwrap();
    assert_eq!(brief(&imported), "good 9 u16");
    assert_eq!(imported.notes.iter().filter(|note| note.starts_with("left out")).count(), 3);
}

#[test]
fn a_row_that_needs_an_answer_can_be_left_out_instead() {
    let imported = with("name,address,type\na,1,u16\nb,2,Odd", &told(&["skip-bad-rows"])).unwrap();
    assert_eq!(brief(&imported), "a 1 u16");
    assert!(imported.notes.contains(&"left out: list.csv:3: unknown type \"Odd\"".into()));
}

#[test]
fn what_only_the_user_knows_is_left_blank_and_must_be_filled_in() {
    for (list, asked, flags, wanted) in [
        (
            "name,address,type\nAir (scaled),1,i16",
            "--cell 'scale_note:Air (scaled)=NUMBER'",
            ["column scale_note=name", "cell scale_note:Air (scaled)=0.1"],
            "air_scaled 1 i16 0.1",
        ),
        (
            "name,address,type,reg_type\na,1,i16,i",
            "--cell table:i=TABLE",
            ["column table=reg_type", "cell table:i=input"],
            "a input 1 i16",
        ),
    ] {
        let error = with(list, &Hints::default()).err().unwrap();
        assert!(error.contains(asked), "{error}");
        assert_eq!(brief(&with(list, &told(&flags)).unwrap()), wanted);
    }
    assert!(Hints::default().add("cell", "unit:0.1V=UNIT").unwrap_err().contains("fill in"));
}
