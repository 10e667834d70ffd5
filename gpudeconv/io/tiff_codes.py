"""The numbers by which TIFF names its tags, their types and their values."""

# Tags.
DOCUMENT_NAME = 269
IMAGE_DESCRIPTION = 270
MAKE = 271
MODEL = 272
ORIENTATION = 274
DATE_TIME = 306
ARTIST = 315
YCBCR_COEFFICIENTS = 529
REFERENCE_BLACK_WHITE = 532
XMP = 700
COPYRIGHT = 33432
EXIF_DIRECTORY = 34665
GPS_DIRECTORY = 34853
RECORD = 37395  # ImageHistory, which holds the record of the run
WINDOWS_TEXTS = range(40091, 40096)  # its title, comment, author, keywords and subject, as bytes
INTEROPERABILITY_DIRECTORY = 40965
GDAL_METADATA = 42112
GDAL_NODATA = 42113

RECORD_ITEM = "GPUDECONV"
"""The item of GDAL's metadata that holds the record in a cloud-optimised GeoTIFF, which has no room for the tag."""

DESCRIPTIVE_TAGS = (DOCUMENT_NAME, MAKE, MODEL, ORIENTATION, DATE_TIME, ARTIST, COPYRIGHT, *WINDOWS_TEXTS)
"""Those that EXIF shares with TIFF, and that pass between formats."""

DIRECTORY_TAGS = (EXIF_DIRECTORY, GPS_DIRECTORY)
"""Those that point to a directory of further tags, which passes between formats."""

MAP_TAGS = (
    33550,  # ModelPixelScale
    33922,  # ModelTiepoint
    34264,  # ModelTransformation
    34735,  # GeoKeyDirectory
    34736,  # GeoDoubleParams
    34737,  # GeoAsciiParams
    50844,  # RPCCoefficient
    GDAL_METADATA,
    GDAL_NODATA,
)
"""Those that place a GeoTIFF on the map, and describe its bands."""

LAYOUT_TAGS = (
    254,  # NewSubfileType
    255,  # SubfileType
    270,  # ImageDescription
    280,  # MinSampleValue
    281,  # MaxSampleValue
    282,  # XResolution
    283,  # YResolution
    292,  # T4Options
    293,  # T6Options
    296,  # ResolutionUnit
    297,  # PageNumber
    305,  # Software
    320,  # ColorMap
    340,  # SMinSampleValue
    341,  # SMaxSampleValue
    347,  # JPEGTables
    512,  # JPEGProc
    513,  # JPEGInterchangeFormat
    514,  # JPEGInterchangeFormatLength
    YCBCR_COEFFICIENTS,
    530,  # YCbCrSubSampling
    531,  # YCbCrPositioning
    REFERENCE_BLACK_WHITE,
    34675,  # InterColorProfile
    RECORD,
    50674,  # LercParameters
    50838,  # IJMetadataByteCounts
    50839,  # IJMetadata
)
"""Those that give the pixels' storage or range, or that the writer sets itself, beside those that tifffile lists."""

IMMOVABLE_TAGS = (
    33628,  # MetaMorph's UIC1
    33629,  # MetaMorph's UIC2
    33630,  # MetaMorph's UIC3
    33631,  # MetaMorph's UIC4
    34361,  # FluoView's MM_Header
    34362,  # FluoView's MM_Stamp
    34412,  # Zeiss's CZ_LSMINFO
    51123,  # MicroManagerMetadata
    65420,  # the FileFormat of Hamamatsu's NDPI
)
"""Those that hold offsets in the file, or differ from page to page, and so cannot be copied."""

# Types of a tag's value.
BYTE = 1
ASCII = 2
SHORT = 3
LONG = 4
IFD = 13
LONG8 = 16
SLONG8 = 17
IFD8 = 18

# Values of Compression.
JPEG_COMPRESSIONS = (
    6,  # OJPEG
    7,  # JPEG
    33007,  # ALT_JPEG
    34892,  # JPEG_LOSSY
)
LERC_COMPRESSION = 34887
COMPRESSION_NAMES = {1: "none", 5: "lzw", 7: "jpeg", LERC_COMPRESSION: "lerc", 50000: "zstd", 50001: "webp"}
"""As `Layout` has them. Any other counts as deflate."""

# Values of ResolutionUnit.
INCH = 2
CENTIMETRE = 3

# Values of ExtraSamples.
ASSOCIATED_ALPHA = 1
UNASSOCIATED_ALPHA = 2

# A value of NewSubfileType.
MASK_SUBFILE = 4
