-- Macros that read a cell of text as a name, a number or a time, and that compare figures.

-- Without the spaces, tabs and byte-order marks at either end, and null if nothing else is there.
create macro to_name(cell) as case
    when regexp_matches(cell, '[^ \t\xA0\x{FEFF}]')
        then regexp_replace(cell, '^[ \t\xA0\x{FEFF}]+|[ \t\xA0\x{FEFF}]+$', '', 'g')
end;

-- ASCII with nothing to trim at either end.
create macro is_plain(cell) as strlen(cell) = length(cell) and cell >= '!'
and not ends_with(cell, ' ') and not ends_with(cell, chr(9));

-- A whole number written as 7.0, as pandas does beside empty cells, is the name 7.
create macro without_zero_decimals(cell) as regexp_replace(cell, '^(-?\d+)\.0+$', '\1');

-- A quick test that nearly all other ids fail.
create macro may_be_float(cell) as ends_with(cell, '0') and contains(cell, '.');

-- A cell in a column of names, with accents in one form. Finding one plain is ten times faster than trimming it.
create macro to_id(cell) as case
    when is_plain(cell) and not may_be_float(cell) then cell
    else without_zero_decimals(nfc_normalize(to_name(cell)))
end;

-- Only characters that are never trimmed or joined: Latin, Greek, Cyrillic, kana, Chinese and Hangul syllables.
create macro is_settled(cell) as regexp_full_match(
    cell, '[!-~\xA1-\x{2FF}\x{391}-\x{482}\x{3041}-\x{3096}\x{30A1}-\x{30FF}\x{4E00}-\x{9FFF}\x{AC00}-\x{D7A3}]+'
);

-- What `to_id` gives, for the ids of units. It takes longer to plan, and far less time where many are not plain.
create macro to_unit_id(cell) as case
    when is_plain(cell) and not may_be_float(cell) then cell
    when contains(cell, '.0')
        then if(regexp_full_match(cell, '-?\d+\.0'), cell[:-3], without_zero_decimals(nfc_normalize(to_name(cell))))
    when strlen(cell) = length(cell) and not contains(cell, chr(9)) then nullif(trim(cell), '')
    when is_settled(cell) then cell
    else nfc_normalize(to_name(cell))
end;

-- The text under a key of a JSON object, or of a list of keys and values. The lambda has the cell computed only once.
create macro json_child(cell, name, pointer) as list_transform([ltrim(cell)], lambda parent: case
    when starts_with(parent, '{') then json_extract_string(parent, pointer)
    when starts_with(parent, '[') then coalesce(
        list_filter(
            json_transform(parent, '[{"key": "text", "value": "text"}]'), lambda pair: pair['key'] = name
        )[1]['value'],
        json_extract_string(parent, pointer)
    )
end)[1];

-- GA4 wraps each value in an object, with a field for each type.
create macro json_leaf(cell) as list_transform([cell], lambda leaf: case
    when starts_with(leaf, '{"') and contains(leaf, '_value"')
        then list_filter(
            json_extract_string(leaf, ['string_value', 'int_value', 'double_value', 'float_value']),
            lambda typed: typed is not null
        )[1]
    else leaf
end)[1];

-- East Asian keyboards type ASCII's characters at full width.
create macro narrow(cell) as translate(
    cell,
    '０１２３４５６７８９．，－＋％（）＿＠ａｂｃｄｅｆｇｈｉｊｋｌｍｎｏｐｑｒｓｔｕｖｗｘｙｚ',
    '0123456789.,-+%()_@abcdefghijklmnopqrstuvwxyz'
);

-- A name that is only matched, and never shown, so that its case, its width and a full stop don't count.
create macro to_word(cell) as without_zero_decimals(rtrim(narrow(lower(cell)), '.'));

create macro is_missing(cell) as coalesce(
    lower(to_name(cell)) in (
        'na', 'n/a', 'n.a.', 'nan', 'null', '(null)', 'none', 'nil', 'nat', '<na>', '#n/a', '\n',
        '-', '--', '–', '—', '.'
    ),
    true
);

create macro without_currency(cell) as regexp_replace(cell, ' ?(US\$|R\$|\p{Sc}|USD|EUR|GBP|CHF) ?', '', 'g');

-- The cell without currency and percent signs, and with plain spaces and a plain minus.
create macro bare_number(cell) as without_currency(regexp_replace(
    regexp_replace(
        translate(narrow(to_name(cell)), '−’' || chr(160) || chr(8239) || chr(8201), '-''   '),
        '^\((.*)\)$|^(.*\d)-$',
        '-\1\2'
    ),
    ' ?%$',
    ''
));

create macro fits_point(bare) as regexp_full_match(
    bare, '[+-]?(\d*|[1-9]\d{0,2}([, '']\d{2,3})*[, '']\d{3})(\.\d*)?([eE][+-]?\d+)?'
);

create macro fits_comma(bare) as regexp_full_match(
    bare, '[+-]?(\d*|[1-9]\d{0,2}([. '']\d{3})+)(,\d+)?([eE][+-]?\d+)?'
);

create macro read_bare(bare, mark) as try_cast(case
    when mark = '.' and fits_point(bare) then replace(replace(replace(bare, ',', ''), ' ', ''), '''', '')
    when mark = ',' and fits_comma(bare)
        then replace(replace(replace(replace(bare, '.', ''), ' ', ''), '''', ''), ',', '.')
end as double);

-- Null where the cell is missing, NaN where it is no number. Each way is tried before ways that are far slower.
create macro to_number(cell, mark) as coalesce(
    case when mark = '.' and not isnan(try_cast(cell as double)) then try_cast(cell as double) end,
    read_bare(without_currency(cell), mark),
    case
        when is_missing(cell) then null
        when lower(to_name(cell)) in ('true', 'yes', 't') then 1
        when lower(to_name(cell)) in ('false', 'no', 'f') then 0
        when isinf(try_cast(cell as double)) then try_cast(cell as double)
        else coalesce(read_bare(bare_number(cell), mark) / if(contains(narrow(cell), '%'), 100, 1), 'nan'::double)
    end
);

-- A quick try, for a file whose way of writing numbers is not yet known. NaN calls for `to_number`.
create macro to_plain_number(cell) as coalesce(try_cast(cell as double), case
    when cell in ('true', 'True', 'TRUE') then 1
    when cell in ('false', 'False', 'FALSE') then 0
    when cell not in ('NA', 'null', 'NULL', '\N') then 'nan'::double
end);

-- Part 1 or 2 of a date such as 03/04/2026, or null for a date in any other form.
create macro date_part_at(cell, part) as try_cast(
    regexp_extract(to_name(cell), '^(\d{1,2})[./-](\d{1,2})[./-]\d{2}', ['a', 'b'])[part] as integer
);

-- DuckDB reads an offset only right after the time. Snowflake, Oracle, Ruby and Go put a space before it.
create macro with_offset_joined(cell) as regexp_replace(
    cell, '(:\d\d(?:\.\d+)?) +(?:UTC|GMT)?(Z|[+-]\d\d(?::?\d\d)?)(?: [A-Z]{2,5})?$', '\1\2'
);

create macro parse_time(cell) as coalesce(
    try_cast(if(cell like '%:% %', with_offset_joined(cell), cell) as timestamptz)::timestamp,
    try_strptime(cell, ['%Y-%m-%d %I:%M:%S %p %z', '%Y-%m-%d %I:%M %p %z', '%a, %d %b %Y %H:%M:%S %z'])::timestamp,
    try_strptime(replace(cell, ',', ''), [
        '%Y-%m-%d %I:%M %p', '%Y-%m-%d %I:%M:%S %p', '%Y.%m.%d', '%d-%b-%y', '%d-%b-%Y',
        '%d %b %Y', '%d %B %Y', '%b %d %Y', '%B %d %Y', '%a %d %b %Y', '%A %B %d %Y', '%A %d %B %Y',
        '%d %b %Y %H:%M', '%d %b %Y %H:%M:%S', '%b %d %Y %I:%M %p', '%b %d %Y %I:%M:%S %p'
    ])
);

-- Whether a time names its zone, or is Unix time.
create macro has_offset(cell) as regexp_matches(
    cell, '(?i):\d\d(\.\d+)?( [ap]m)? *(z|utc|gmt|(utc|gmt)?[+-]\d\d(:?\d\d)?( [a-z]{2,5})?|\w+/\w+)\s*$|^\d{9,}'
);

-- In seconds, or in thousandths, millionths or billionths of them.
create macro unix_time(cell) as case
    when try_cast(cell as double) between 1e8 and 1e10 then epoch_ms((cell::double * 1000)::bigint)
    when try_cast(cell as double) between 1e11 and 1e13 then epoch_ms(cell::double::bigint)
    when try_cast(cell as bigint) between 1e14 and 1e16 then make_timestamp(cell::bigint)
    when try_cast(cell as bigint) > 1e17 then make_timestamp(cell::bigint // 1000)
end;

-- A number such as 20260314.
create macro packed_date(number) as case
    when number between 19000101 and 99991231 and number % 1 = 0 then try_strptime(number::integer::text, '%Y%m%d')
end;

-- YYYYMMDD, a spreadsheet's day or Unix time.
create macro number_to_time(number) as case
    when number between 2e4 and 8e4 then epoch_ms(((number - 25569) * 86400000)::bigint)
    else coalesce(packed_date(number), unix_time(number))
end;

-- In UTC; null where the cell is no time.
create macro to_time(cell, day_first) as case
    when cell like '____-__-__' or cell like '____-__-___%:__:__Z' or cell like '____-__-_____:__:__'
        then try_cast(cell as timestamp)
    when regexp_matches(cell, '^\d{4}-') then parse_time(to_name(cell))
    when regexp_full_match(cell, '[1-9]\d{8,}') then unix_time(cell)
    when date_part_at(cell, 'a') is not null
        then parse_time(regexp_replace(
            regexp_replace(to_name(cell), '^(\d+[./-]\d+[./-])(\d\d)\b', '\120\2'),
            '^(\d+)[./-](\d+)[./-](\d+),?',
            if(day_first, '\3-\2-\1', '\3-\1-\2')
        ))
    when regexp_full_match(to_name(cell), '\d{8}') then try_strptime(to_name(cell), '%Y%m%d')
    else coalesce(number_to_time(try_cast(cell as double)), parse_time(to_name(cell)))
end;

-- Whether two figures differ by more than two runs of one query would.
create macro differs(low, high) as coalesce(low <> high and not abs(high - low) < 1e-9 * abs(high), false);
