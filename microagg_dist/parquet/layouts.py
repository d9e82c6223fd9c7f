"""The fields of Parquet's footer and page headers that may pass into a release.

The names and numbers are those of the format's definition, parquet.thrift. What is not listed here
is never read and never written: page indexes, bloom filters, sorting columns, size statistics,
the key-values of a chunk, and whatever a later version of the format adds.
"""

from microagg_dist.parquet.thrift import BINARY, BOOL, BYTE, DOUBLE, I32, I64, Layout, ListOf, Place

MAGIC = b"PAR1"
BOOLEAN, INT32, INT64, INT96, FLOAT, FLOAT64, BYTE_ARRAY, FIXED_LEN_BYTE_ARRAY = range(8)
REQUIRED, OPTIONAL, REPEATED = range(3)
DATA_PAGE, INDEX_PAGE, DICTIONARY_PAGE, DATA_PAGE_V2 = range(4)
PLAIN = 0
PLAIN_DICTIONARY = 2
RLE = 3
BIT_PACKED = 4
RLE_DICTIONARY = 8
UNCOMPRESSED, SNAPPY, GZIP, LZO, BROTLI, HADOOP_LZ4, ZSTD, LZ4_RAW = range(8)

_EMPTY = Layout()
_UNIT = Layout(MILLIS=(1, _EMPTY), MICROS=(2, _EMPTY), NANOS=(3, _EMPTY))
_TIME = Layout(2, isAdjustedToUTC=(1, BOOL), unit=(2, _UNIT))
_LOGICAL_TYPE = Layout(
    STRING=(1, _EMPTY),
    MAP=(2, _EMPTY),
    LIST=(3, _EMPTY),
    ENUM=(4, _EMPTY),
    DECIMAL=(5, Layout(2, scale=(1, I32), precision=(2, I32))),
    DATE=(6, _EMPTY),
    TIME=(7, _TIME),
    TIMESTAMP=(8, _TIME),
    INTEGER=(10, Layout(2, bitWidth=(1, BYTE), isSigned=(2, BOOL))),
    UNKNOWN=(11, _EMPTY),
    JSON=(12, _EMPTY),
    BSON=(13, _EMPTY),
    UUID=(14, _EMPTY),
    FLOAT16=(15, _EMPTY),
    VARIANT=(16, Layout(specification_version=(1, BYTE))),
    GEOMETRY=(17, Layout(crs=(1, BINARY))),
    GEOGRAPHY=(18, Layout(crs=(1, BINARY), algorithm=(2, I32))),
)
SCHEMA_ELEMENT = Layout(
    type=(1, I32),
    type_length=(2, I32),
    repetition_type=(3, I32),
    name=(4, BINARY),
    num_children=(5, I32),
    converted_type=(6, I32),
    scale=(7, I32),
    precision=(8, I32),
    field_id=(9, I32),
    logicalType=(10, _LOGICAL_TYPE),
)

_STATISTICS = Layout(
    max=(1, BINARY),
    min=(2, BINARY),
    null_count=(3, I64),
    distinct_count=(4, I64),
    max_value=(5, BINARY),
    min_value=(6, BINARY),
    is_max_value_exact=(7, BOOL),
    is_min_value_exact=(8, BOOL),
    nan_count=(9, I64),
)
_CORNERS = ("xmin", "xmax", "ymin", "ymax", "zmin", "zmax", "mmin", "mmax")
_BOUNDING_BOX = Layout(4, **{name: (number, DOUBLE) for number, name in enumerate(_CORNERS, 1)})
_PAGE_COUNT = Layout(3, page_type=(1, I32), encoding=(2, I32), count=(3, I32))
_COLUMN_METADATA = Layout(
    9,
    type=(1, I32),
    encodings=(2, ListOf(I32)),
    path_in_schema=(3, ListOf(BINARY)),
    codec=(4, I32),
    num_values=(5, I64),
    total_uncompressed_size=(6, I64),
    total_compressed_size=(7, I64),
    data_page_offset=(9, I64),
    dictionary_page_offset=(11, I64),
    statistics=(12, _STATISTICS),
    encoding_stats=(13, ListOf(_PAGE_COUNT)),
    geospatial_statistics=(17, Layout(bbox=(1, _BOUNDING_BOX), geospatial_types=(2, ListOf(I32)))),
)
COLUMN_CHUNK = Layout(3, file_offset=(2, I64), meta_data=(3, _COLUMN_METADATA))
ROW_GROUP = Layout(
    3,
    columns=(1, ListOf(COLUMN_CHUNK)),
    total_byte_size=(2, I64),
    num_rows=(3, I64),
    file_offset=(5, I64),
    total_compressed_size=(6, I64),
)
_COLUMN_ORDER = Layout(
    TYPE_ORDER=(1, _EMPTY), IEEE_754_TOTAL_ORDER=(2, _EMPTY), INT96_TIMESTAMP_ORDER=(3, _EMPTY)
)
FILE_METADATA = Layout(
    4,
    version=(1, I32),
    schema=(2, ListOf(SCHEMA_ELEMENT)),
    num_rows=(3, I64),
    row_groups=(4, ListOf(Place)),  # there can be thousands, of which a task needs a few
    key_value_metadata=(5, ListOf(Layout(1, key=(1, BINARY), value=(2, BINARY)))),
    created_by=(6, BINARY),
    column_orders=(7, ListOf(_COLUMN_ORDER)),
)
WHOLE_FILE_METADATA = FILE_METADATA.with_fields(row_groups=(4, ListOf(ROW_GROUP)))

_DATA_PAGE = Layout(
    4,
    num_values=(1, I32),
    encoding=(2, I32),
    definition_level_encoding=(3, I32),
    repetition_level_encoding=(4, I32),
    statistics=(5, _STATISTICS),
)
_DICTIONARY_PAGE = Layout(2, num_values=(1, I32), encoding=(2, I32), is_sorted=(3, BOOL))
_DATA_PAGE_V2 = Layout(
    6,
    num_values=(1, I32),
    num_nulls=(2, I32),
    num_rows=(3, I32),
    encoding=(4, I32),
    definition_levels_byte_length=(5, I32),
    repetition_levels_byte_length=(6, I32),
    is_compressed=(7, BOOL),
    statistics=(8, _STATISTICS),
)
PAGE_HEADER = Layout(
    3,
    type=(1, I32),
    uncompressed_page_size=(2, I32),
    compressed_page_size=(3, I32),
    crc=(4, I32),
    data_page_header=(5, _DATA_PAGE),
    dictionary_page_header=(7, _DICTIONARY_PAGE),
    data_page_header_v2=(8, _DATA_PAGE_V2),
)
PAGE_DETAILS = {
    DATA_PAGE: "data_page_header",
    DICTIONARY_PAGE: "dictionary_page_header",
    DATA_PAGE_V2: "data_page_header_v2",
}
