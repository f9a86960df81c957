"""List the keywords that the index can always be queried by. The setting extra_query_keys adds more."""

from collections.abc import Iterable

# By level. A keyword that stands at two levels is answered from the lower one that the query reaches.
STANDARD = {
    "PATIENT": """
        PatientName PatientID IssuerOfPatientID PatientBirthDate PatientBirthTime PatientSex OtherPatientIDs
        OtherPatientIDsSequence OtherPatientNames EthnicGroup PatientComments
    """,
    "STUDY": """
        StudyInstanceUID StudyDate StudyTime AccessionNumber StudyID StudyDescription ReferringPhysicianName
        PhysiciansOfRecord PerformingPhysicianName NameOfPhysiciansReadingStudy InstitutionName StationName
        InstitutionalDepartmentName StudyStatusID ReasonForStudy SeriesInStudy PatientAge PatientSize PatientWeight
        AdmittingDiagnosesDescription ProcedureCodeSequence ReferencedStudySequence Occupation
        AdditionalPatientHistory
    """,
    "SERIES": """
        SeriesInstanceUID Modality SeriesNumber SeriesDescription SeriesDate SeriesTime BodyPartExamined
        ProtocolName FrameOfReferenceUID ImagesInAcquisition OperatorsName PerformingPhysicianName InstitutionName
        StationName InstitutionalDepartmentName RequestAttributesSequence PerformedProcedureStepStartDate
        PerformedProcedureStepStartTime Laterality Manufacturer
    """,
    "IMAGE": """
        SOPInstanceUID SOPClassUID InstanceNumber ImageType ContentDate ContentTime AcquisitionNumber ImageComments
        ReferencedImageSequence PositionerPrimaryAngle PositionerSecondaryAngle ContrastBolusAgent NumberOfFrames
        Rows Columns BitsAllocated PixelRepresentation PhotometricInterpretation PixelSpacing PixelAspectRatio
        ImagerPixelSpacing CassetteOrientation CassetteSize ImagePositionPatient ImageOrientationPatient
        SliceLocation WindowCenter WindowWidth WindowCenterWidthExplanation RescaleIntercept RescaleSlope
        RescaleType ContentLabel ContentDescription PresentationCreationDate PresentationCreationTime
        ContentCreatorName ReferencedSeriesSequence ObservationDateTime CompletionFlag VerificationFlag
        VerifyingObserverSequence ReferencedRequestSequence ConceptNameCodeSequence DocumentTitle
        MIMETypeOfEncapsulatedDocument HL7InstanceIdentifier BlendingSequence DoseSummationType RTPlanLabel
        RTPlanDate RTPlanTime StructureSetLabel StructureSetDate StructureSetTime TreatmentDate TreatmentTime
    """,
}

# The index works these out. Only Study Status ID can be in an image too.
COMPUTED = {
    "PATIENT": "NumberOfPatientRelatedStudies NumberOfPatientRelatedSeries NumberOfPatientRelatedInstances",
    "STUDY": """
        NumberOfStudyRelatedSeries NumberOfStudyRelatedInstances ModalitiesInStudy SOPClassesInStudy
        InstanceAvailability StorageMediaFileSetID StorageMediaFileSetUID StudyStatusID
    """,
    "SERIES": "NumberOfSeriesRelatedInstances",
    "IMAGE": "TransferSyntaxUID AvailableTransferSyntaxUID",
}


def indexed(extra: Iterable[str], levels: Iterable[str] = STANDARD) -> set[str]:
    """The keywords that the index keeps at these levels. `extra` is the setting extra_query_keys."""
    standard = {keyword for level in levels for keyword in STANDARD[level].split()}
    return standard | {keyword for level, _, keyword in (key.partition(":") for key in extra) if level in levels}


def computed(levels: Iterable[str] = COMPUTED) -> set[str]:
    return {keyword for level in levels for keyword in COMPUTED[level].split()}
